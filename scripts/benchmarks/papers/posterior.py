"""Madison buses: the posterior under a flat prior, against maximum likelihood.

The reference for the sampler is the same posterior by quadrature. Its mean is not the likelihood's maximum,
as 60 replacements leave it skewed.
"""

import numpy as np
import torch
import yaml
from benchmarks import shared

import irl_lightning as irl


def madison() -> tuple[dict, irl.PanelDataModule]:
    config = yaml.safe_load((shared.CONFIGS / "bus_nfxp.yaml").read_text())
    columns = {name: column for name, column in config["data"].items() if name != "path"}
    data = irl.PanelDataModule(shared.DATA / "bus/madison_groups_1_4.csv", **columns)
    return config["model"]["init_args"], data


def measure(seed: int) -> list[float]:
    arguments, data = madison()
    result, seconds = shared.timed(lambda: shared.fit(irl.BayesianIRL(**arguments), data, seed=seed))
    mixing = result.model.findings["mixing"]
    worst = max(mixing["r_hat"].values()), min(mixing["ess"].values())
    return [*result.params, *result.std_errors, *worst, result.converged, seconds]


def quadrature(result: irl.Result) -> list[float]:
    """The means and standard deviations, on a lattice that reaches seven standard errors each way."""
    model, steps = result.model, torch.linspace(-7, 7, 29, dtype=torch.float64)
    root = torch.linalg.cholesky(torch.tensor(result.cov_params("hessian").to_numpy()))
    points = model.theta + torch.cartesian_prod(steps, steps) @ root.T
    problem = model.problem(model.grid, model.counts)
    weight = torch.stack([problem.log_likelihood(problem.solve(point)) for point in points]).softmax(0)
    mean = weight @ points
    return [*mean.tolist(), *(weight @ (points - mean).square()).sqrt().tolist()]


def run(seeds: int = 10) -> None:
    arguments, data = madison()
    exact = shared.fit(irl.NFXP(**arguments, errors="hessian"), data)
    names = list(exact.params.index)
    shared.header("method", *names, *(f"error of {name}" for name in names))
    shared.row("NFXP, Hessian errors", *(f"{x:.3f}" for x in (*exact.params, *exact.std_errors)))
    shared.row("posterior by quadrature", *(f"{x:.3f}" for x in quadrature(exact)))
    *moments, r_hat, ess, converged, seconds = shared.by_case(measure, [()], seeds)[0][1]
    shared.row("BayesianIRL", *(shared.mean_and_error(each, 3) for each in moments))
    print(
        f"\n{converged.sum():.0f} of {seeds} fits converged. Worst R-hat {r_hat.max():.4f}, least effective "
        f"sample size {ess.min():.0f}, median time {np.median(seconds):.1f} s."
    )
