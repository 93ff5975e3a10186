"""The estimates behind a mixture's totals: each type's parameters, and the shares of the types."""

import torch
from torch import Tensor

from irl_lightning.estimators.mixture.mixture import Mixture
from irl_lightning.inference.change import estimate
from irl_lightning.inference.contrast import Estimates
from irl_lightning.inference.errors import covariance, has_errors


def mixture_estimates(model: Mixture) -> Estimates:
    """Return the types' parameters followed by the log-odds of their shares, with their covariance.

    Named parameters and constant shares have a joint covariance. Otherwise the shares' error is that of a fit
    of the shares alone, as the ids' posterior shows it.
    """
    known = covariance(model) if has_errors(model) else None
    labels = [] if known is None else list(known.index)
    names = [name for name in labels if not name.startswith("log-odds[")]
    theta = torch.tensor([model.findings["params"][name] for name in names], dtype=torch.float64)
    odds = (model.shares[1:] / model.shares[0]).log()
    if known is not None and len(labels) == len(names) + len(odds):
        spread = torch.tensor(known.to_numpy())
    else:
        scores = (model.posterior - model.shares)[:, 1:]
        own = [] if known is None else [torch.tensor(known.loc[names, names].to_numpy())]
        spread = torch.block_diag(*own, torch.linalg.pinv(scores.T @ scores))
    places = [
        [names.index(name if name in names else f"{name}[{k}]") for name in member.utility.names]
        if names
        else []
        for k, member in enumerate(model.members, 1)
    ]

    def of_types(values: Tensor) -> tuple[list[Tensor], Tensor]:
        moved = values[: len(names)] - theta
        owns = [estimate(member) for member in model.members]
        owns = [own + moved[place] for own, place in zip(owns, places, strict=True)] if names else owns
        return owns, torch.nn.functional.pad(values[len(names) :], (1, 0)).softmax(0)

    return Estimates(torch.cat([theta, odds]), spread, of_types)
