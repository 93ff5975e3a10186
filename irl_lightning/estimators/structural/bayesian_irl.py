"""Bayesian IRL: Ramachandran and Amir (2007). MCMC over θ, with the dynamic programme solved at each draw.

p(θ | data) ∝ p(θ) Π π_θ(a|s)

The paper walks on a grid of rewards and puts a softmax on the hard Q. Here θ is continuous and π_θ is the
policy of the soft Bellman equation, so the likelihood is NFXP's.
"""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from irl_lightning.data.labels import listing, suggest
from irl_lightning.dp import ConvergenceError, soft_value
from irl_lightning.dp.limits import check_dense
from irl_lightning.estimators.structural.base import Structural
from irl_lightning.finite.problem import Problem
from irl_lightning.settings.arguments import TransitionsArgument, UtilityArgument, check_positive
from irl_lightning.stats import likelihood, metropolis
from irl_lightning.stats.covariance import NOT_PINNED, diagnose
from irl_lightning.stats.mixing import bulk_ess, r_hat, tail_ess

MAX_R_HAT = 1.01
MIN_ESS = 400


def log_posterior(problem: Problem, theta: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    """Up to a constant, under independent normal priors [K]. A precision of 0 is the flat prior."""
    try:
        fit = problem.log_likelihood(problem.solve(theta))
    except ConvergenceError:  # the utility is not defined at this θ
        problem.guess = None
        return theta.new_tensor(-torch.inf)
    return (fit - precision @ (theta - mean).square() / 2).nan_to_num(nan=-torch.inf, neginf=-torch.inf)


def posterior_mode(problem: Problem, start: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    def objective(theta: Tensor) -> Tensor:
        return log_posterior(problem, theta, mean, precision)

    def derivatives(theta: Tensor) -> tuple[Tensor, Tensor]:
        q = problem.solve(theta)
        slopes = likelihood.contrasts(problem.under(problem.log_policy(q)).slopes(theta))
        gradient, information = likelihood.logit_derivatives(
            q, slopes, problem.counts, problem.available, problem.scale
        )
        return gradient - precision * (theta - mean), information + precision.diag()

    starts = [start, mean] if problem.utility.linear else [start]
    return likelihood.maximise(objective, derivatives, max(starts, key=lambda at: float(objective(at)))).theta


class BayesianIRL(Structural):
    """The posterior of a utility's parameters, on a finite state space. Predictions are at its mean.

    Args:
        discount: β, at least 0 and below 1.
        utility: An expression per action; or a module from raw states to utilities.
        parameters: The parameters' names, and where the search for the posterior's mode starts.
        priors: Normal priors by name, as in {"RC": {"mean": 10, "sd": 2}}. The others are flat.
        transitions: As in `NFXP`. The posterior takes them as known.
        horizon: The number of periods, if finite.
        fixed: Parameters to hold at given values.
        bins: For each continuous column, a number of cells or their edges.
        chains: How many chains to run, from dispersed starts.
        draws: How many draws each chain keeps.
        warmup: How many steps each chain takes before that, while the proposal adapts.
        scale: σ, the scale of the shocks.
    """

    posterior: Tensor  # [chains · draws, K], chain by chain; NaN for a parameter that has none

    copies_grid = True

    def __init__(
        self,
        *,
        discount: float,
        utility: UtilityArgument,
        parameters: dict[str, float] | None = None,
        priors: dict[str, dict[str, float]] | None = None,
        transitions: TransitionsArgument = "frequency",
        horizon: int | None = None,
        fixed: dict[str, float] | None = None,
        bins: dict[str, int | list[float]] | None = None,
        chains: int = 4,
        draws: int = 750,
        warmup: int = 150,
        scale: float = 1.0,
    ) -> None:
        super().__init__(
            discount, utility, parameters, transitions, fixed, bins, scale=scale, horizon=horizon
        )
        self.priors, self.chains, self.draws, self.warmup = priors, chains, draws, warmup
        for name, least in (("chains", 2), ("draws", 10), ("warmup", 10)):
            if not isinstance(number := self.arguments[name], int) or number < least:
                raise ValueError(f"{name} must be a whole number of {least} or more, not {number!r}.")
        check_dense(
            "The posterior", {"chains": chains, "draws": warmup + draws}, "Use fewer draws or chains."
        )
        _check_priors(priors)

    def build(self) -> None:
        if self.schema.weight_unit:
            raise ValueError("Sampling weights give no likelihood, and so no posterior. Use NFXP.")
        super().build()
        names = self.utility.names
        for name in self.priors or {}:
            if name not in names:
                raise ValueError(
                    f"priors names {name!r}, which is not one of the free parameters ({listing(names)})."
                    f"{suggest(name, names)}"
                )
        self.register_constant("posterior", torch.empty(0, len(names), dtype=torch.float64))
        self._sampled: dict[str, Any] = {"converged": False}

    def posterior_draws(self) -> pd.DataFrame:
        """The kept draws: a column per parameter, indexed by chain and draw."""
        if not self.findings:
            raise ValueError("This BayesianIRL has not been fitted. Call irl.fit(model, data).")
        steps = [range(self.chains), range(self.draws)]
        index = pd.MultiIndex.from_product(steps, names=["chain", "draw"])
        return pd.DataFrame(self.posterior.cpu().numpy(), index, self.utility.names, copy=True)

    def _prior(self) -> tuple[Tensor, Tensor]:
        """Its mean and precision, each [K]."""
        flat = {"mean": 0.0, "sd": math.inf}
        priors = [(self.priors or {}).get(name, flat) for name in self.utility.names]
        mean, sd = self.theta.new_tensor([[prior["mean"], prior["sd"]] for prior in priors]).T
        return mean, sd**-2

    def solve(self) -> None:
        problem, (mean, precision) = self.problem(self.grid, self.counts), self._prior()
        mode = posterior_mode(problem, self.utility.start, mean, precision)
        q = problem.solve(mode)
        optimal = problem.under(problem.log_policy(q))
        slopes = optimal.slopes(mode)
        axes, improper = _laplace(problem, slopes, optimal.policy, precision)
        # The noted densities hold for these axes only, whose signs another machine may choose otherwise.
        journal = self.open_journal()
        axes = journal.entries.setdefault("axes", axes)
        value = soft_value(q, problem.available, self.scale)
        value_slopes = (optimal.policy[..., None] * slopes).sum(1)

        def log_density(point: np.ndarray) -> float:
            shift = axes @ torch.from_numpy(point)
            problem.guess = value + value_slopes @ shift  # leaves two or three Newton steps
            return float(log_posterior(problem, mode + shift, mean, precision))

        lengths = {name: self.arguments[name] for name in ("chains", "draws", "warmup")}
        points = np.zeros((lengths["chains"], lengths["draws"], 0))
        if axes.shape[1]:
            rng = np.random.default_rng(self.data.shuffle_seed)
            remembered = journal.remembering("densities", log_density)
            points = metropolis.sample(remembered, axes.shape[1], **lengths, rng=rng)
        draws = (mode + torch.from_numpy(points) @ axes.T).flatten(0, 1)
        self.theta, self.posterior = draws.mean(0), draws.masked_fill(improper, torch.nan)
        self.q_table = problem.solve(self.theta)
        self.estimation.details = {"Chains": lengths["chains"], "Draws per chain": lengths["draws"]}
        self.estimation.details["Acceptance rate"] = metropolis.acceptance(points)
        self._sampled = self._judge(improper.tolist(), self.check_moves(optimal))

    def _judge(self, improper: list[bool], warnings: list[str]) -> dict[str, Any]:
        names, draws = self.utility.names, self.posterior
        by_name = dict(zip(names, draws.T.unflatten(1, (self.chains, -1)).numpy(), strict=True))
        mixing = {
            "r_hat": {name: r_hat(each) for name, each in by_name.items()},
            "ess": {
                name: float(np.minimum(bulk_ess(each), tail_ess(each))) for name, each in by_name.items()
            },
        }
        loose = [name for name, flag in zip(names, improper, strict=True) if flag]
        unmixed = [
            f"{name} (R-hat {mixing['r_hat'][name]:.3f}, effective sample size {mixing['ess'][name]:.0f})"
            for name in names
            if name not in loose
            and not (mixing["r_hat"][name] <= MAX_R_HAT and mixing["ess"][name] >= MIN_ESS)
        ]
        findings = {
            "converged": not loose and not unmixed,
            "covariances": {"posterior": draws.T.cov().view(len(names), -1).tolist()},
            "errors": "posterior",
            "mixing": mixing,
            "details": self.estimation.details,
            "warnings": warnings,
        }
        if loose:
            findings["pinned_by"] = "nothing"
            findings["identification"] = NOT_PINNED
            warnings.append(
                f"The posterior of {', '.join(loose)} is improper: other values fit as well, or the "
                "likelihood keeps rising towards infinity. Give priors, set one in fixed, or simplify the "
                "utility."
            )
        if unmixed:
            warnings.append(
                f"The chains have not mixed for {', '.join(unmixed)}. R-hat should be at most {MAX_R_HAT}, "
                f"and the effective sample size at least {MIN_ESS}. Raise draws and warmup, or give priors."
            )
        return findings

    def describe(self) -> dict[str, Any]:
        findings = super().describe()
        if self.priors:
            findings["identification"] = (
                f"The utility's form and the priors on {', '.join(self.priors)} pin the reward down."
            )
        return findings | self._sampled


def _laplace(problem: Problem, slopes: Tensor, policy: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Axes [K, r] along which the posterior is near a standard normal, and the parameters [K] that have none.

    A chain would wander for ever where neither the data nor a prior holds it, so those directions are left
    out. The other parameters keep their posterior.
    """
    flat, every = precision == 0, torch.eye(len(precision), dtype=torch.float64)
    axes, improper = every[:, ~flat], torch.zeros_like(flat)
    if flat.any():
        diagnosis = diagnose(slopes[..., flat], policy, problem.counts, problem.available)
        axes = torch.cat([axes, every[:, flat] @ diagnosis.directions], 1)
        improper[flat] = diagnosis.confounded | diagnosis.separated
    score = likelihood.scores(policy, likelihood.contrasts(slopes) / problem.scale)
    information = likelihood.outer(problem.counts.sum(1, keepdim=True) * policy, score @ axes)
    curvature = information + axes.T @ precision.diag() @ axes
    units = curvature.diagonal().sqrt()
    sizes, turn = torch.linalg.eigh(curvature / units / units[:, None])
    return axes / units @ turn / sizes.clamp(min=1e-15).sqrt(), improper


def _check_priors(priors: Any) -> None:
    example = "as in {'RC': {'mean': 10, 'sd': 2}}"
    if not isinstance(priors, Mapping | None):
        raise ValueError(f"priors must map names to a mean and an sd, {example}; got {priors!r}.")
    for name, prior in (priors or {}).items():
        if not isinstance(prior, Mapping) or set(prior) != {"mean", "sd"}:
            raise ValueError(f"The prior of {name!r} must give a mean and an sd, {example}; got {prior!r}.")
        if not isinstance(prior["mean"], Real) or not math.isfinite(prior["mean"]):
            raise ValueError(f"The prior mean of {name!r} must be a finite number, not {prior['mean']!r}.")
        check_positive(f"The prior sd of {name!r}", prior["sd"])
