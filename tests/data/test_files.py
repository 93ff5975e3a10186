import gzip
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import irl_lightning as irl
from irl_lightning.data import PanelDataModule, read_table, write_table

LAYOUT = {"id": "bus", "time": "t", "state": ["miles"], "action": "choice"}
TEXT = "bus,t,miles,choice\n07,0,0.5,NA\n07,1,1.25,réparé\n7,0,2,NA\nNA,0,3,NA\n"


def load(tmp_path, content, **options):
    path = tmp_path / "buses.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return PanelDataModule(path, **LAYOUT, **options)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.rstrip(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        gzip.compress(TEXT.encode(), mtime=0),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", " , "),
        "sep=;\n" + TEXT.replace(",", ";").replace(".", ","),
        "\n" + TEXT.replace("\n7", "\n\n,,,\n  \n7"),
    ],
    ids=range(11),
)
def test_dialects_read_alike_and_labels_stay_as_written(tmp_path, content):
    data = load(tmp_path, content)
    assert data.schema.actions == ("NA", "réparé")
    assert data.panel.states.flatten().tolist() == [0.5, 1.25, 2, 3]
    assert data.panel.group.tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(("written", "read"), [(("2", "10"), (2, 10)), (("01", "1"), ("01", "1"))])
def test_labels_become_numbers_only_if_nothing_is_lost(tmp_path, written, read):
    text = "bus,t,miles,choice\na,0,0,{}\na,1,1,{}\n".format(*written)
    assert load(tmp_path, text).schema.actions == read


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (TEXT.splitlines()[0], "no rows"),
        (TEXT.replace("réparé", "ремонт").encode("cp1251"), "line 3 is not UTF-8 .* encoding="),
        (TEXT.replace("07,1", '"07,1'), "line 3 opens a quote"),
        (TEXT + "8,0,1\n", "row 6 .* has 3 cells"),
        (TEXT.replace("1.25", ""), "'miles' is empty .* data row 2 of .*buses.csv"),
        (TEXT.replace("1.25", "NA"), "'miles' has 'NA' in data row 2"),
        ("bus;t;miles;choice\na;0;1,200;x\na;1;3;y\n", "'miles' has '1,200'"),
        ("bus,t,miles,miles,choice\na,0,1,2,x\n", "2 columns named 'miles'"),
    ],
    ids=range(9),
)
def test_bad_files(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_several_files_make_one_panel(tmp_path):
    for year in (0, 1):
        frame = pd.DataFrame({"bus": [1, 2], "t": year, "miles": [year, 5], "choice": [0, 1]})
        write_table(frame, tmp_path / ("year0.csv", "year1.parquet")[year])
    for path in (tmp_path, str(tmp_path / "year*"), sorted(tmp_path.iterdir())):
        data = PanelDataModule(path, **LAYOUT)
        assert (data.counts["transitions"], data.schema.actions) == (2, (0, 1))
    write_table(frame.assign(t=2, miles=[1, None]), tmp_path / "year2.csv")
    with pytest.raises(ValueError, match=r"data row 2 of .*year2.csv"):
        PanelDataModule(tmp_path, **LAYOUT)
    write_table(frame.drop(columns="miles"), tmp_path / "year2.csv")
    with pytest.raises(ValueError, match=r"year2.csv must have one column 'miles'"):
        PanelDataModule(tmp_path, **LAYOUT)
    with pytest.raises(ValueError, match="No file matches"):
        PanelDataModule(tmp_path / "absent.csv", **LAYOUT)


def test_written_text_is_never_a_formula_and_numbers_are_exact(tmp_path):
    frame = pd.DataFrame({"=label": ["=1+1", "@home", "-1", "plain"], "value": [-1.5, 0.1 + 0.2, 1e-300, 2]})
    write_table(frame, tmp_path / "out.csv")
    back = read_table(tmp_path / "out.csv")
    assert back["'=label"].tolist() == ["'=1+1", "'@home", "-1", "plain"]
    assert back["value"].tolist() == frame["value"].tolist()
    assert frame.iloc[0, 0] == "=1+1"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(frame, path, index):
        path.write_text("half")
        raise OSError("No space left")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    with pytest.raises(ValueError, match="No space left"):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / "out.csv")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_airline_years_link_up(real_data):
    layout = {"id": ["CarrID", "Segid"], "time": "yearq", "state": ["Dist"], "action": "seg_entry_tplus1"}
    counts = PanelDataModule(real_data / "airline", **layout).counts
    assert (counts["ids"], counts["transitions"]) == (21_240, 42_480)


def test_labels_that_look_alike_are_reported(tmp_path):
    with pytest.warns(UserWarning, match=r"both 'Keep\.' and 'keep'"):
        load(tmp_path, "bus,t,miles,choice\na,0,1,keep\na,1,2,Keep.\n")


@pytest.mark.parametrize(
    ("cells", "options", "read"),
    [
        (["1,200", "3"], {"decimal": ","}, [1.2, 3]),
        (["1,200", "3"], {"decimal": "."}, [1200, 3]),
        (["1.200", "3"], {"decimal": ","}, [1200, 3]),
        (["1,200", "3,5"], {}, [1.2, 3.5]),
        (["1,200", "3.5"], {}, [1200, 3.5]),
        (["1.200", "1.000.000"], {}, [1200, 1e6]),
        (["1 200,5", "−3"], {}, [1200.5, -3]),
        (["1'200.5", "1e3"], {}, [1200.5, 1000]),
    ],
)
def test_a_number_is_read_as_its_column_or_the_argument_says(tmp_path, cells, options, read):
    data = load(tmp_path, "bus;t;miles;choice\na;0;{};x\na;1;{};y\n".format(*cells), **options)
    assert data.panel.states[data.panel.index].flatten().tolist() == read


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "3"], r"could be 1\.234 or 1234\. Pass decimal=','"),
        (["1.234", "3"], r"could be 1\.234 or 1234\. Pass decimal='\.'"),
        (["1,5", "2.5"], "different decimal marks"),
        (["$5", "3"], "not a finite number"),
    ],
)
def test_a_doubtful_number_is_refused(tmp_path, cells, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, "bus;t;miles;choice\na;0;{};x\na;1;{};y\n".format(*cells))


def test_another_column_settles_a_comma_but_not_a_point(tmp_path):
    text = "bus;t;miles;price;choice\na;0;2,705;1,5;x\na;1;3,100;2,5;y\n"
    assert load(tmp_path, text).panel.states.flatten().tolist() == [2.705, 3.1]
    with pytest.raises(ValueError, match=r"could be 2\.705 or 2705"):
        load(tmp_path, text.replace("2,705", "2.705").replace("3,100", "3.100"))


def test_another_encoding_can_be_named(tmp_path):
    data = load(tmp_path, TEXT.replace("réparé", "ремонт").encode("cp1251"), encoding="cp1251")
    assert data.schema.actions == ("NA", "ремонт")


def test_every_line_that_is_not_data_is_counted(tmp_path):
    data = load(tmp_path, "Fleet report\n\n" + TEXT.replace("\n7", "\n,,,\n7") + "Source: the depot\n")
    left_out = {"skipped:blank": 2, "skipped:above the header": 1, "skipped:below the table": 1}
    assert data.counts.items() >= ({"read": 8, "used": 4} | left_out).items()


@pytest.mark.parametrize("last", ["8,0,,NA", "8,0", "8,,,", "Total,1,,NA"])
def test_a_faulty_last_row_is_not_taken_for_a_note(tmp_path, last):
    with pytest.raises(ValueError, match=r"row [56]"):
        load(tmp_path, f"{TEXT.replace('NA,0,3', 'Total,0,3')}{last}\n")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("pattern", ["", "/*", "/**"])
def test_a_folder_as_spark_writes_it(tmp_path, pattern, stream):
    def decimals(values):
        return pa.array([Decimal(str(value)) for value in values], pa.decimal128(38, 10))

    for t in range(3):
        (part := tmp_path / f"t={t}").mkdir()
        cells = {"id": [0, 1], "x": [t, t + 1], "depot": [0, 2.5], "action": [0, 10]}
        pq.write_table(pa.table({name: decimals(each) for name, each in cells.items()}), part / "0.parquet")
        (part / ".0.parquet.crc").write_bytes(b"crc")
    (tmp_path / "_SUCCESS").touch()
    roles = {"id": "id", "time": "t", "state": ["x", "depot"], "categorical": ["depot"], "action": "action"}
    data = irl.PanelDataModule(f"{tmp_path}{pattern}", **roles, stream=stream)
    assert data.schema.actions == (0, 10) and data.schema.categories == {"depot": (0, 2.5)}
    assert data.counts["transitions"] == 4
