"""Store each run of tests/stored_runs.py that the current format lacks: `python -m scripts.make_fixtures`.

Existing files stay as they are. They stand for what users have saved, which every later version must open.
"""

import signal
import tempfile
from contextlib import suppress
from pathlib import Path

import irl_lightning as irl
from irl_lightning.checkpoints.file_format import FORMAT
from tests import stored_runs
from tests.estimators.problems import fit, streamed
from tests.training.problem import Before, send

FOLDER = Path(__file__).parents[1] / f"tests/fixtures/format_{FORMAT}"


def store(run: str) -> None:
    model = stored_runs.make_model(run)
    if "unfinished" in run:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop = Before(8, send(signal.SIGINT))
        with suppress(KeyboardInterrupt):
            irl.fit(model, stored_runs.make_data(run), out=FOLDER / run, logger=False, callbacks=[stop])
    elif "stream" in run:
        table, columns = stored_runs.make_table(run)
        with tempfile.TemporaryDirectory() as folder:
            table.to_parquet(f"{folder}/all.parquet")
            result = fit(model, streamed(folder, 600, **columns, batch_size=400))
        result._config["data"]["path"] = "buses"  # and not a folder of this machine
        result.save(FOLDER / run)
    else:
        length = (
            {"max_steps": 100}
            if any(each in run for each in ("others", "Route", "online", "candidates", "history", "scores"))
            else {}
        )
        result = fit(model, stored_runs.make_data(run), **length)
        if "dynamics" in run:
            result.simulate(1, 1)  # it learns them
        result.save(FOLDER / run)


def main() -> None:
    for run in stored_runs.SETTINGS:
        if not (FOLDER / run).exists():
            store(run)
        for name, table in stored_runs.answers(stored_runs.load(FOLDER / run, run), run).items():
            if not (FOLDER / run / name).exists():
                table.to_csv(FOLDER / run / name, index=False)


if __name__ == "__main__":
    main()
