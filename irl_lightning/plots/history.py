"""The losses of a fit, epoch by epoch."""

import numpy as np

from irl_lightning.plots.plot import Chart, Plot


def training_curves(history: list[dict[str, float]]) -> list[Chart]:
    """The fit of the choices, then each of the method's own losses."""
    epochs = np.arange(1, len(history) + 1)

    def series(tag: str) -> np.ndarray:
        return np.array([epoch.get(tag, np.nan) for epoch in history])

    plot = Plot("Fit of the choices", "epoch", "−log-likelihood per row")
    plot.line(epochs, series("loss/choice"), "training", 0)
    held_out = -series("val/log_likelihood")
    if (measured := np.isfinite(held_out)).any():
        plot.line(epochs[measured], held_out[measured], "held out", 1)
    plot.x_axis(epochs, None)
    caption = (
        "The choices' negative log-likelihood after each epoch. A final shrinkage can raise it, and a "
        "stage that leaves the policy alone is flat."
    )
    charts = [plot.finish("training", caption)]
    for tag in dict.fromkeys(tag for epoch in history for tag in epoch):
        loss, name = series(tag), tag.removeprefix("loss/")
        if tag.startswith("loss/") and name != "choice" and (measured := np.isfinite(loss)).sum() > 1:
            plot = Plot(f"Loss: {name}", "epoch", "loss")
            plot.line(epochs[measured], loss[measured], None, 0)
            plot.x_axis(epochs, None)
            charts.append(plot.finish(tag, f"The method's own {tag}, in the epochs that trained it."))
    return charts
