"""The speed of the structural estimators, after imports."""

import tempfile

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from benchmarks.shared import DATA, fit, header, peak_gigabytes, row, timed

import irl_lightning as irl
from irl_lightning.dp import log_policy


def madison(seeds: int) -> None:
    def job(folder: str) -> pd.Series:
        path = DATA / "bus/madison_groups_1_4.csv"
        data = irl.PanelDataModule(path, id="bus", time="t", state=["mileage"], action="decision")
        model = irl.NFXP(
            discount=0.9999,
            utility={"keep": "-0.001 * theta * mileage", "replace": "-RC"},
            parameters={"theta": 1.0, "RC": 1.0},
            transitions=irl.Increments("mileage", 90, "replace"),
        )
        return irl.fit(model, data, default_root_dir=folder).std_errors

    with tempfile.TemporaryDirectory() as folder:
        seconds = [timed(lambda: job(folder))[1] for _ in range(seeds)]
    row(
        "Madison, NFXP from the CSV, with errors and a run folder",
        f"{np.median(seconds):.2f}",
        f"first call {seconds[0]:.2f} s",
    )


def firm_entry() -> None:
    env = irl.envs.FirmEntry()
    data = irl.PanelDataModule(env.simulate(3000, 2), **env.columns)
    start = dict.fromkeys(env.parameters, 0.0)
    model = irl.NFXP(
        discount=0.95,
        utility=env.utility,
        parameters=start,
        transitions=irl.Factors(exogenous=env.state[:-1]),
    )
    result, seconds = timed(lambda: fit(model, data))
    error = (result.params - pd.Series(env.parameters)).pow(2).sum()
    row(
        f"Firm entry, NFXP, {len(model.grid):,} states",
        f"{seconds:.1f}",
        f"{peak_gigabytes():.2f} GB; squared error {error:.3f}",
    )


def one_factorisation(side: int = 100) -> None:
    """A walk on a square, which one action moves to a random corner."""
    size, rng = side * side, np.random.default_rng(0)
    line = scipy.sparse.diags([0.25, 0.4, 0.35], [-1, 0, 1], shape=(side, side)).tocsr()
    line = scipy.sparse.diags(1 / np.asarray(line.sum(1)).ravel()) @ line
    back = line[np.maximum(np.arange(side) - 5, 0)]
    matrices = [scipy.sparse.csr_array(scipy.sparse.kron(first, line)) for first in (line, back)]
    x, y = np.divmod(np.arange(size), side)
    states = pd.DataFrame({"x": x, "y": y})
    mdp = irl.FiniteMDP(matrices, np.stack([-0.01 * x, -0.01 * x - 1 - 0.02 * y], 1), 0.99, states=states)
    solution, rows = irl.solve(mdp), rng.integers(size, size=200_000)
    frame = states.iloc[rows].assign(
        id=np.arange(len(rows)), t=0, a=rng.random(len(rows)) < solution.policy[rows, 1].numpy()
    )
    data = irl.PanelDataModule(frame.astype(int), id="id", time="t", state=["x", "y"], action="a")
    flow = torch.ones(size, dtype=torch.float64)
    seconds = min(
        timed(lambda: mdp.transitions.resolvent(solution.policy, 0.99).solve(flow))[1] for _ in range(3)
    )
    row(f"{size:,} states: one factorisation and solve", f"{seconds:.3f}", "")
    utility = {0: "-a * x", 1: "-a * x - b - c * y"}
    for estimator in (irl.UFXP, irl.NFXP):
        model = estimator(
            discount=0.99, utility=utility, parameters=dict.fromkeys("abc", 0.0), transitions=mdp
        )
        result, whole = timed(lambda model=model: fit(model, data))
        model.theta, problem = model.utility.start, model.problem(model.grid, model.counts)
        if estimator is irl.UFXP:  # the first stage is not part of the closed form
            first = log_policy(model.first_policy(problem, data.rows))
            model.first_policy = lambda *_, first=first: first
        seconds = timed(lambda model=model, problem=problem: model.maximise(problem, data.rows))[1]
        estimates = ", ".join(f"{value:.4f}" for value in result.params)
        row(
            f"The same: {estimator.__name__}'s estimate",
            f"{seconds:.3f}",
            f"{estimates}; whole fit with errors {whole:.2f} s",
        )


def run(seeds: int = 5) -> None:
    irl.fit, irl.NFXP, irl.PanelDataModule  # noqa: B018 (these names load on first use)
    header("job", "seconds", "notes")
    madison(seeds)
    firm_entry()
    one_factorisation()
