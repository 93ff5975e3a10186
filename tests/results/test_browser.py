"""Reports in headless Chromium. It opens only the files that these tests write."""

import json
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
import yaml
from selenium import webdriver
from selenium.common.exceptions import NoAlertPresentException

from irl_lightning.cli import main
from irl_lightning.results.report import write_comparison_report
from tests.results.pages import ACTIONS, COLUMN, hostile, texts_of_figures

pytestmark = pytest.mark.slow  # .ci/run selects this file by name

CONFIGS = Path(__file__).parents[2] / "configs"
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",  # containers have little shared memory
]
PHONE, DESKTOP = 390, 1280
MEASURE = """
const page = document.documentElement;
return [
    page.scrollWidth - arguments[0],
    [...document.images].filter(image => !image.naturalWidth || !image.alt).length,
    document.images.length,
    document.body.innerText,
];
"""


class Visit(NamedTuple):
    dialog: str | None
    errors: list[str]
    requests: list[str]
    overflow: int
    bad_images: int
    images: int
    text: str


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not chromium or not driver:
        give_up = pytest.fail if os.environ.get("IRL_LIGHTNING_REQUIRE_BROWSER") else pytest.skip
        give_up("chromium and chromedriver are not on PATH. On Debian: apt install chromium chromium-driver.")
    options = webdriver.ChromeOptions()
    options.binary_location, options.unhandled_prompt_behavior = chromium, "ignore"
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SE_OFFLINE", "true")
        patch.setenv("SE_AVOID_STATS", "true")
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
            yield chrome


def visit(browser, file, width):
    browser.get("about:blank")
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width == PHONE}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    for log in ("browser", "performance"):
        browser.get_log(log)  # reading empties it
    browser.get(file.as_uri())
    try:
        dialog = (alert := browser.switch_to.alert).text
        alert.dismiss()
    except NoAlertPresentException:
        dialog = None
    measures = browser.execute_script(MEASURE, width)
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    urls = [e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"]
    assert file.as_uri() in urls
    errors = [entry["message"] for entry in browser.get_log("browser") if entry["level"] != "INFO"]
    requests = [url for url in urls if url != file.as_uri() and not url.startswith("data:")]
    return Visit(dialog, errors, requests, *measures)


def open_cleanly(browser, file):
    """Returns the text that a reader sees."""
    for width in (DESKTOP, PHONE):
        seen = visit(browser, file, width)
        assert (seen.dialog, seen.errors, seen.requests, seen.bad_images) == (None, [], [], 0)
        assert seen.overflow <= 0
        assert seen.images >= 2
    return seen.text


def test_every_check_fires_on_a_bad_page(browser, tmp_path):
    file = tmp_path / "control.html"
    file.write_text(
        '<!DOCTYPE html><img src="missing.png" alt="x"><div style="width: 2000px">wide</div>'
        '<script>console.error("control"); alert(1)</script>'
    )
    seen = visit(browser, file, PHONE)
    assert seen.dialog == "1"
    assert any("control" in error.split()[-1] for error in seen.errors)
    assert (tmp_path / "missing.png").as_uri() in seen.requests
    assert seen.overflow > 0
    assert seen.bad_images == 1


def test_hostile_labels_show_as_text(browser, tmp_path):
    hostile().report(file := tmp_path / "report.html")
    text = open_cleanly(browser, file)
    assert all(label in text for label in [COLUMN, *ACTIONS])
    assert {COLUMN, "$x_{"} <= texts_of_figures(file.read_text(encoding="utf-8"))


def test_a_comparison_opens_cleanly(browser, tmp_path):
    name = "<img src=missing.png onerror=alert(1)>"
    wide = {f"a long column name {k}": [1.2345, None] for k in range(12)}
    table = pd.DataFrame(wide | {"error": ["", COLUMN + "x" * 200]}, index=[name, "other"])
    write_comparison_report(file := tmp_path / "comparison.html", table, {name: hostile().model}, [COLUMN])
    text = open_cleanly(browser, file)
    assert name in text
    assert f"other: {COLUMN}" in text


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("bus_nfxp", "bus/madison_groups_1_4.csv"),
        ("bus_gladius", "bus/madison_groups_1_4.csv"),
        ("airline_deep_pqr", "airline/airline*.csv"),
    ],
)
def test_reports_of_real_data_open_cleanly(name, files, browser, real_data, tmp_path):
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())
    frame = pd.concat(map(pd.read_csv, sorted(real_data.glob(files))), ignore_index=True)
    if "Segid" in frame:
        frame = frame[frame["Segid"] % 12 == 0]  # a twelfth of the city pairs keeps the fit short
    frame.to_csv(data := tmp_path / "data.csv", index=False)
    run, file = tmp_path / "run", tmp_path / "report.html"
    assert (
        main(["fit", "--config", str(CONFIGS / f"{name}.yaml"), f"--data.path={data}", f"--out={run}"]) == 0
    )
    assert main(["report", str(run), "--out", str(file)]) == 0
    text = open_cleanly(browser, file)
    bands = "too narrow for their level" if "Segid" in frame else "95% intervals, point by point"
    assert all(words in text for words in [*config["data"]["state"], "Audit", bands])
