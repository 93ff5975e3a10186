"""The PyPI package econirl beside ours, on the Madison buses; ECONIRL_PYTHON names its own python."""

import json
import os
import resource
import subprocess

from benchmarks.shared import DATA, fit, header, row, timed

import irl_lightning as irl

FILE = DATA / "bus/madison_groups_1_4.csv"
MEMORY_CAP, TIMEOUT = 12 * 2**30, 300
# Its documented interface, as a black box. The second fit shows the time without compilation.
PEER = """
import json, sys, time
import pandas as pd
import econirl
from econirl.datasets import rust_bus_reward_spec

seconds = []
for _ in range(2):
    start = time.perf_counter()
    frame = pd.read_csv(sys.argv[1])
    frame["replaced"] = (frame["decision"] == "replace").astype(int)
    model = getattr(econirl, sys.argv[2])(n_states=90, discount=0.9999, utility=rust_bus_reward_spec(90))
    model.fit(frame, state="mileage", action="replaced", id="bus")
    seconds.append(time.perf_counter() - start)
theta, cost = map(float, model.params_.values())
print(json.dumps([econirl.__version__, seconds, 1000 * theta, cost]))
"""


def theirs(python: str, name: str) -> None:
    try:
        output = subprocess.run(
            [python, "-c", PEER, FILE, name],
            capture_output=True,
            text=True,
            check=True,
            timeout=TIMEOUT,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP)),
        ).stdout
    except subprocess.TimeoutExpired:
        return row(f"econirl {name}", f"over {TIMEOUT}", "", "", "")
    except subprocess.CalledProcessError as error:
        return row(f"econirl {name}", f"failed with status {error.returncode}", "", "", "")
    version, seconds, theta, cost = json.loads(output.splitlines()[-1])
    row(f"econirl {version} {name}", *(f"{each:.2f}" for each in seconds), f"{theta:.4f}", f"{cost:.4f}")


def ours(name: str) -> None:
    def job() -> irl.Result:
        model = getattr(irl, name)(
            discount=0.9999,
            utility={"keep": "-0.001 * theta * mileage", "replace": "-RC"},
            parameters={"theta": 1.0, "RC": 1.0},
            transitions=irl.Increments("mileage", 90, "replace"),
        )
        return fit(model, irl.PanelDataModule(FILE, id="bus", time="t", state=["mileage"], action="decision"))

    results, seconds = zip(timed(job), timed(job), strict=True)
    row(
        f"irl-lightning {name}",
        *(f"{each:.2f}" for each in seconds),
        *(f"{x:.4f}" for x in results[0].params),
    )


def run(seeds: int = 1) -> None:
    if not (python := os.environ.get("ECONIRL_PYTHON")):
        return print("Skipped: ECONIRL_PYTHON is not set.")
    irl.fit, irl.NFXP, irl.PanelDataModule  # noqa: B018 (these names load on first use)
    header("estimator", "first fit, s", "second fit, s", "θ", "RC")
    for name in ("NFXP", "CCP"):
        theirs(python, name)
        ours(name)
