"""An estimator's findings: the plain values that its summary, audit and checkpoint rest on."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from irl_lightning.data import Rows
from irl_lightning.estimators.common.survey import Survey
from irl_lightning.stats.rare_anchor import thin_regions

if TYPE_CHECKING:
    from irl_lightning.estimators.base import Estimator

SEEN_STATES = 10_000


def most_visited(visits: Tensor) -> Tensor:
    # The states are sorted, so ties that went by position would all come from one end.
    order = torch.randperm(len(visits), generator=torch.Generator().manual_seed(0), device="cpu")
    order = order[visits[order].argsort(descending=True, stable=True)]
    return order[: min(SEEN_STATES, int((visits > 0).sum()))].sort()[0]


class Recorder:
    """Keeps the findings of one fit up to date."""

    few_rows: Rows  # of this rank's, to watch while the fit goes on

    def __init__(self) -> None:
        self.columns: list[str] | None = None  # those that passed a screening
        self._anchor: dict[str, Any] = {}

    def start(self, model: "Estimator") -> None:
        """Note what takes all the rows to see, before each rank keeps only its share."""
        rows, counts = model.data.rows, model.data.rows.counts()
        visits = counts.sum(1)
        most = most_visited(visits)
        model.seen_states, model.seen_counts = rows.states[most], counts[most]
        if (label := model.given.get("anchor_action")) is not None:
            taken = counts[:, model.schema.action_index(label, "anchor_action")] * model.rescale
            read = model.mass / model.mass_in_all if model.data.sampled else 1.0
            self._anchor["anchor"] = thin_regions(
                model.schema, rows.states.numpy(), (visits * model.rescale).numpy(), taken.numpy(), read
            )

    def record(self, model: "Estimator", final: bool) -> Tensor:
        """Bring the findings up to date. Returns the mean log-likelihood of the training rows."""
        model.watched = model.rows if final else self.few_rows
        data, own = model.data, model.describe()
        survey = Survey(model) if final else None
        fit = model.mean_log_likelihood(
            (part.as_rows() for part in survey.panels) if survey and data.sampled else [model.watched]
        )
        converged = final and all(stage.progress.settled for stage in model.course.descents)
        model.findings = own | {
            "loglik": float(fit) * model.mass_in_all,
            "rows": data.counts["used"],
            "data": dict(data.counts),
            "epochs": model.current_epoch + 1,
            "converged": converged and own.get("converged", True),
            "warnings": list(own.get("warnings", [])),
        }
        if self.columns is not None:
            model.findings["columns"] = self.columns
        if survey:
            model.findings |= self._anchor | survey.findings()
        if not model.findings["converged"]:
            model.findings["warnings"].append(
                "The fit stopped before it converged; treat the result as rough."
            )
        if final and data.counts["held_out"]:
            model.findings["val_loglik"] = float(model.mean_log_likelihood(data.val_pieces()))
        return fit
