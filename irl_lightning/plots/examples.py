"""For a model of images: the pictures where each action pays most and least, and the pixels that matter."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from irl_lightning.data.tensors.observations import named
from irl_lightning.inference.saliency import saliency
from irl_lightning.nets.encoders import channels_first, is_image
from irl_lightning.plots.plot import WIDTH, Chart, short
from irl_lightning.plots.seen import Seen

EXAMPLES = 5  # at each end
SALIENT_PICTURES = 200


def examples(seen: Seen) -> list[Chart]:
    """A chart for each action whose reward varies; of its probability, if the model has no reward."""
    if (pictures := _pictures(seen, seen.states)) is None:
        return []
    kind = "reward" if seen.has_reward else "probability"
    answers = seen.answers(seen.states, seen.available(seen.states))
    table = answers["reward" if seen.has_reward else "policy"]
    varying = [action for action in seen.actions if table[:, action].nan_to_num().std() > 1e-9]
    charts = [_extremes(pictures, table[:, action], kind, seen.action(action)) for action in varying]
    return charts + [_saliency(seen, action) for action in varying if seen.has_reward]


def _pictures(seen: Seen, states: Tensor) -> Any:
    """Return the first part of the states that is an image [n, channels, height, width], or None."""
    shaped = named(seen.schema.unflatten(states)).values()
    return next((channels_first(each) for each in shaped if is_image(each.shape[1:])), None)


def _saliency(seen: Seen, action: int) -> Chart:
    states, name = seen.states[:: 1 + len(seen.states) // SALIENT_PICTURES], seen.action(action)
    slopes = saliency(seen.model, states, torch.full((len(states),), action))
    figure = Figure(figsize=(WIDTH, 2.3), layout="constrained")
    figure.suptitle(short(f"What moves the reward of {name}", 40), x=0.02, ha="left", size=10, weight="bold")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(_pictures(seen, slopes).abs().mean((0, 1)).numpy(), vmin=0), ax=axes)
    axes.set_axis_off()
    caption = (
        f"The mean size of the derivative of the reward of {name} in each pixel, over {len(states):,} "
        "training pictures. It shows what the network leans on, and is no test."
    )
    return Chart(f"saliency of {name}", figure, caption)


def _extremes(pictures: Tensor, values: Tensor, kind: str, action: str) -> Chart:
    order = values.argsort(descending=True)
    order = order[values[order].isfinite()]
    count = max(min(EXAMPLES, len(order) // 2), 1)
    pictures = (pictures - pictures.min()) / (pictures.max() - pictures.min()).clamp(min=1e-300)
    figure = Figure(figsize=(WIDTH, 2.3), layout="constrained")
    figure.suptitle(short(f"{kind.capitalize()} of {action}", 40), x=0.02, ha="left", size=10, weight="bold")
    chosen = torch.cat([order[:count], order.flip(0)[:count]]).tolist()
    for axes, row in zip(figure.subplots(2, count, squeeze=False).flat, chosen, strict=True):
        picture = pictures[row].movedim(0, -1) if pictures.shape[1] == 3 else pictures[row].mean(0)
        axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{values[row]:.3g}", size=8, weight="normal")
        axes.set_axis_off()
    caption = f"The highest (above) and lowest {kind} of {action} among {len(order):,} training pictures."
    return Chart(f"examples of {action}", figure, caption)
