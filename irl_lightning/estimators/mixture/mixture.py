"""Hidden types: each id belongs to one of a few, and each type has its own parameters or its own reward."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from irl_lightning.checkpoints.file_format import CHECKPOINT_KEY, reading_checkpoint
from irl_lightning.checkpoints.journal import Journal
from irl_lightning.checkpoints.snapshots import restore, snapshot
from irl_lightning.data import Panel, Rows, suggest
from irl_lightning.data.base import DecisionData
from irl_lightning.data.labels import plain_label
from irl_lightning.estimators.base import Estimator
from irl_lightning.estimators.mixture.free_form import FreeTypes
from irl_lightning.estimators.mixture.parametric import NamedTypes
from irl_lightning.estimators.mixture.population import Found, Population, without_negligible
from irl_lightning.estimators.neural.base import NeuralEstimator
from irl_lightning.fitting.anchors import anchors_vary
from irl_lightning.fitting.devices import CPU
from irl_lightning.fitting.refitting import fit_within
from irl_lightning.fitting.survey import Survey
from irl_lightning.nets.design import is_flat
from irl_lightning.settings.arguments import NetworkChoice, check_option, store
from irl_lightning.stats.markov import LEVEL

NAMED = ("Logit", "NFXP", "CCP", "TDCCP")
NAMED_STARTS, FREE_STARTS = 20, 5
FREE = ("GLADIUS", "DeepPQR", "IQLearn", "BehaviorCloning")
SMALL_TYPE = 10  # ids


class Mixture(Estimator):
    """Another estimator, for each of several hidden types. The data must say which rows share an id.

    Args:
        estimator: A Logit, NFXP, CCP or TDCCP, or a GLADIUS, DeepPQR, IQLearn, BehaviorCloning or
            your own `NeuralEstimator`. In a config, its `class_path` and `init_args`.
        types: How many there are, or a list of numbers to choose from.
        by_type: The parameters that differ by type. By default all do, but for an estimated discount.
        shares_by: State columns, on whose values in an id's first row its chances of each type depend.
        choose: Among several `types`: by "bic", the default for named parameters, or by "held_out" ids.
        starts: How many guesses of the ids' types the search starts from: by default 20, or 5 for a reward of
            free form, whose starts cost more.
    """

    distributes, tabulates, undiscounted = False, False, True
    instead = "a Mixture, which has a reward for each type. Ask one of result.types."
    transient: ClassVar[tuple[str, ...]] = ("_found",)
    posterior: Tensor  # [ids, types]
    shares: Tensor  # [types]

    def __init__(
        self,
        estimator: Any = None,
        types: int | list[int] = 2,
        by_type: list[str] | None = None,
        *,
        shares_by: list[str] | None = None,
        choose: str | None = None,
        starts: int | None = None,
    ) -> None:
        inner = _as_estimator(estimator)
        self.arguments["estimator"] = {"class_path": type(inner).__name__, "init_args": inner.settings()}
        super().__init__(inner.discount, inner.scale)
        self.inner, self.named = NetworkChoice(inner), inner.estimation is not None
        starts = (NAMED_STARTS if self.named else FREE_STARTS) if starts is None else starts
        self.counts = [types] if isinstance(types, int) else list(types)
        if not self.counts or not all(isinstance(each, int) and each > 0 for each in (*self.counts, starts)):
            raise ValueError(
                f"types and starts must be whole numbers of 1 or more; got {types!r} and {starts!r}."
            )
        self.by_type, self.shares_by = (
            [each] if isinstance(each, str) else each for each in (by_type, shares_by)
        )
        self.choose, self.starts = choose or ("bic" if self.named else "held_out"), starts
        check_option("choose", self.choose, ["bic", "held_out"])
        if not self.named and (by_type is not None or self.choose == "bic"):
            raise ValueError(
                "by_type and choose='bic' take named parameters, and this reward has a free form. Leave them "
                "out."
            )
        if inner.arguments.get("robust") or inner.arguments.get("errors") in ("bootstrap", "corrected"):
            raise ValueError(
                "A Mixture has its own standard errors, over ids. Leave the estimator's robust and errors "
                "out."
            )
        self.members: list[Estimator] = []  # the types, largest first
        self.ids: dict[str, list[Any]] = {}

    def unfitted(self, **changes: Any) -> Self:
        return super().unfitted(**{"estimator": self.inner.value} | changes)

    def own_data(self, data: DecisionData) -> DecisionData:
        inner = self.inner.value
        return inner.own_data(data) if inner.lifetime or inner.arguments.get("outcomes") else data

    def build(self) -> None:
        self.register_empty("posterior", "shares")

    def prepare(self, rows: Rows) -> None:
        if self.data.counts["ids"] < max(self.counts) * 2:
            raise ValueError(
                f"The data have {self.data.counts['ids']} ids, too few for {max(self.counts)} types."
            )
        self._found: dict[str, Any] = {}

    @property
    def looks_ahead(self) -> bool:
        return False  # the estimator within makes its own check

    @property
    def accelerates(self) -> bool:
        return not self.named  # the search for named parameters solves small problems exactly

    # ---- The fit

    def _fit(self, journal: Journal, times: Tensor | None = None) -> Estimator:
        """Fit the estimator within, with each id's weight multiplied by `times`. It keeps its data."""
        model, data = self.inner.value.unfitted(), self.data.reweighted(times)
        model.pooled = self.named
        fit_within(model, data, self.data.shuffle_seed, self.placement or CPU, journal)
        return model

    def _fit_once(self, journal: Journal, times: Tensor | None = None) -> Estimator:
        """Fit a reward of free form, unless the journal has it already. It does not keep its data."""
        if "fitted" in journal.entries:
            model = restore(journal.entries["fitted"])
            model.cautions = journal.entries["cautions"]
        else:
            model = self._fit(journal, times).frozen()
            journal.write(fitted=snapshot(model), cautions=model.cautions)
        return model

    def _searcher(self, pooled: Estimator, population: Population) -> NamedTypes | FreeTypes:
        if not self.named:
            return FreeTypes(pooled, self._fit_once, population)
        names = pooled.utility.names
        by_type = [name for name in names if name != "discount"] if self.by_type is None else self.by_type
        for name in (name for name in by_type if name not in names):
            raise ValueError(f"by_type names {name!r}, which is not a free parameter.{suggest(name, names)}")
        if not by_type:
            raise ValueError("by_type is empty, so the types would not differ. Name a parameter.")
        return NamedTypes(pooled, torch.tensor([name in by_type for name in names]), population)

    def solve(self) -> None:
        population, scores = Population.of(self.data.panel, self.shares_by or []), {}
        journal = self.open_journal()
        pooled = (self._fit if self.named else self._fit_once)(journal.part("pooled"))

        def search(count: int, among: Population) -> Found:
            generator = torch.Generator().manual_seed(self.data.shuffle_seed)
            part = journal.part(f"{count} types of {'all' if among is population else 'some'} ids")
            return self._searcher(pooled, among).search(count, self.starts, generator, part)

        if self.choose == "held_out" and len(self.counts) > 1:
            held = population.held_out() * population.weights
            rest = replace(population, weights=population.weights - held)
            fits = {count: search(count, rest).joint.logsumexp(1) for count in sorted(self.counts)}
            scores = {count: float(held @ each) for count, each in fits.items()}
            found = search(_fewest_as_good(fits, held), population)
        else:
            tried = {count: search(count, population) for count in self.counts}
            scores = (
                {count: _bic(each, population) for count, each in tried.items()} if len(tried) > 1 else {}
            )
            found = tried[min(scores, key=scores.__getitem__, default=self.counts[0])]
        self._adopt(found, population, pooled, scores)

    def _adopt(
        self, found: Found, population: Population, pooled: Estimator, scores: dict[int, float]
    ) -> None:
        weights, ids = population.weights, self.data.train_ids
        self.members, self.posterior, self._share_weights = (
            found.members,
            found.joint.softmax(1),
            found.share_weights,
        )
        self.shares = weights @ (population.features @ found.share_weights.T).softmax(1) / weights.sum()
        self.ids = {str(name): list(map(plain_label, column.tolist())) for name, column in ids.items()}
        self.discount, self._height = self.members[0].discount, weights @ found.joint.logsumexp(1)
        label = "BIC" if self.choose == "bic" else "Held-out log-likelihood"
        details: dict[str, Any] = {"Types of": type(pooled).__name__}
        details |= {f"Share of type {k}": share for k, share in enumerate(self.shares.tolist(), 1)}
        details |= {f"{label} with {count} type{'s' * (count > 1)}": score for count, score in scores.items()}
        details["Starts that reached the best maximum"] = f"{found.agreeing} of {len(found.heights)}"
        details["Mean chance of an id's likeliest type"] = float(
            weights @ self.posterior.amax(1) / weights.sum()
        )
        warnings = [*pooled.cautions, *found.findings.get("warnings", [])]
        if found.agreeing == 1 < len(found.heights):
            warnings.append(
                f"Only one of {self.starts} starts reached the best maximum, so a better one may exist. Use "
                "more starts."
            )
        if (least := float(self.shares[-1]) * len(weights)) < SMALL_TYPE:
            warnings.append(
                f"The smallest type holds only about {least:.0f} ids, too few to say much of. Use fewer "
                "types."
            )
        if not self.named:
            warnings += [
                f"Type {k}: {text}"
                for k, member in enumerate(self.members, 1)
                for text in member.findings["warnings"]
            ]
        pinned = {
            "identification": pooled.findings["identification"],
            "pinned_by": "anchor" if pooled.anchor is not None or anchors_vary(pooled) else "nothing",
        }
        own = {
            "converged": found.converged,
            "details": details,
            "warnings": warnings,
            "observations": len(weights),
        }
        self._found = pinned | found.findings | own | self._check_markov()

    def _check_markov(self) -> dict[str, Any]:
        """Test the Markov assumption within each type, on the ids weighted by their chances of being of it.

        Types make the last choice predict the next in the pooled rows, so a test of those would say nothing.
        """
        if not is_flat(self.schema) or self.schema.controls:
            return {}
        tests = []
        for k, (member, chances) in enumerate(zip(self.members, self.posterior.T, strict=True), 1):
            surveyed = member.frozen()
            surveyed.trainer = self.trainer
            test = Survey(surveyed, self.data.reweighted(without_negligible(chances))).findings()["markov"]
            member.findings = member.findings | {"markov": test}
            if "p" in test:  # Bonferroni's bound joins the types
                p = min(1.0, test["p"] * len(self.members))
                test = test | {"p": p, "fails": test["fails"] and p < LEVEL}
            tests.append(test | {"type": k})
        # A failure says most, and then a type that had too few rows to test.
        return {"markov": min(tests, key=lambda test: (not test.get("fails"), test.get("p", -1.0)))}

    def describe(self) -> dict[str, Any]:
        return dict(self._found)

    def _of_ids(self, panel: Panel) -> Tensor:
        """Return the log-likelihood of other ids. With a horizon, each row counts as of the first period."""
        others = Population.of(panel, self.shares_by or [])
        fits = others.fits(self.members)
        return others.weights @ ((others.features @ self._share_weights.T).log_softmax(1) + fits).logsumexp(1)

    def mean_log_likelihood(self, pieces: Iterable[Rows]) -> Tensor:
        if pieces == [self.rows] or (held := self.data.val_panel) is None:
            return self._height / self.mass
        return self._of_ids(held) / held.weight.sum()

    def figures(self, batch: Any) -> dict[str, Tensor]:
        """Return no figures, since a type holds for a whole id and a batch has single rows."""
        return {}

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        raise ValueError("A Mixture has a reward for each type. Ask one of result.types.")

    # ---- The checkpoint

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        stored = {name: store(name, each) for name, each in self.inner.value.arguments.items()}
        checkpoint["hyper_parameters"]["estimator"]["init_args"] = stored
        checkpoint[CHECKPOINT_KEY] |= {"members": list(map(snapshot, self.members)), "ids": self.ids}

    @reading_checkpoint()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.members, self.ids = (
            list(map(restore, checkpoint[CHECKPOINT_KEY]["members"])),
            checkpoint[CHECKPOINT_KEY]["ids"],
        )
        if self.members:  # a fit that was stopped has none yet
            self.discount = self.members[0].discount


def _as_estimator(given: Any) -> Estimator:
    """Make or check the estimator within. A user's own is taken if it is a `NeuralEstimator`."""
    named = isinstance(given, dict)
    name = str(given.get("class_path")).rpartition(".")[2] if named else type(given).__name__
    kind = Estimator.classes.get(name, object) if named else type(given)
    free = issubclass(kind, NeuralEstimator) and not hasattr(kind, "infer")
    free &= not hasattr(kind, "objective_class")  # the types would have no generators of their own
    if not (free or issubclass(kind, tuple(Estimator.classes[each] for each in NAMED))):
        raise ValueError(
            f"A Mixture takes one of {', '.join((*NAMED, *FREE))}, or a NeuralEstimator of your own; got "
            f"{name}."
        )
    if named:
        try:
            given = kind(**given.get("init_args", {}))
        except TypeError as error:
            raise ValueError(f"The estimator's init_args do not fit {name}: {error}") from None
    for key, argument in given.arguments.items():
        if NetworkChoice(argument).is_users and "opaque" in store(key, argument)["content"]:
            raise ValueError(
                f"A Mixture stores each type's `{key}`, and this module's code cannot be stored. Use "
                "nets.MLP, or layers that can be traced."
            )
    return given.unfitted()


def _bic(found: Found, population: Population) -> float:
    """Return the Bayesian information criterion, with the number of ids as the sample size."""
    weights = population.weights
    return float(-2 * weights @ found.joint.logsumexp(1)) + len(found.findings["params"]) * math.log(
        len(weights)
    )


def _fewest_as_good(fits: dict[int, Tensor], held: Tensor) -> int:
    """Return the fewest types whose score on the held-out ids is within a standard error of the best."""
    best = max(fits.values(), key=lambda each: float(held @ each))

    def is_as_good(count: int) -> bool:
        gaps = best - fits[count]
        return bool(held @ gaps <= (held @ (gaps - held @ gaps / held.sum()).square()).sqrt())

    return next(filter(is_as_good, fits))
