"""A policy over continuous actions: a mixture of Gaussians, truncated where the actions are bounded."""

import math

import torch
from torch import Tensor

from irl_lightning.data.controls import Controls
from irl_lightning.nets.constants import Constants

COMPONENTS = 4
LEAST_SCALE, MOST_LOG_SCALE = 0.1, 3.0  # in the action's standard deviations: an expert may have no noise
OVERHANG = 3.0  # a component's centre lies at most so many of its scales beyond a bound
FAR = 1e6  # stands for a missing bound
CLIMBS = 4
PIECE_CELLS = 2**20  # of the precision matrices that `mode` holds at once


class DensityHead(Constants):
    """Reads π(·|s) from `size` outputs of a network. Actions [N, K] are in the user's units.

    Within a component, each part of the action is normal about a linear function of the parts before it,
    which gives any covariance. It is cut off at its bounds, and not squashed into them: the density then
    stays finite on a bound, and its log, which enters the reward, does not bend there.
    """

    mean: Tensor  # [K]
    std: Tensor
    low: Tensor  # standardised
    high: Tensor
    least: Tensor  # in the user's units
    most: Tensor

    def __init__(self, controls: Controls) -> None:
        super().__init__()
        mean, std, low, high = (
            torch.tensor(each, dtype=torch.float64)
            for each in (controls.mean, controls.std, controls.low, controls.high)
        )
        self.parts, self.bounded = len(controls), bool(low.isfinite().any() | high.isfinite().any())
        ends = {name: ((end - mean) / std).clamp(-FAR, FAR) for name, end in (("low", low), ("high", high))}
        for name, tensor in ({"mean": mean, "std": std, "least": low, "most": high} | ends).items():
            self.register_constant(name, tensor, persistent=False)
        self._rows = list(range(self.parts))  # each part has a slope in every part before it
        self._sizes = [1, self.parts, self.parts, sum(self._rows)]  # weight, centres, log scales and slopes
        self.size = COMPONENTS * sum(self._sizes)

    def start(self) -> Tensor:
        """Outputs [size] that spread the components over the actions, so that each can find its own mode."""
        outputs = torch.zeros(COMPONENTS, sum(self._sizes))
        places = torch.linspace(-0.75, 0.75, COMPONENTS)
        for k in range(self.parts):
            outputs[:, 1 + k] = places[torch.randperm(COMPONENTS)]
        outputs[:, 1 + self.parts : 1 + 2 * self.parts] = -0.3
        return outputs.flatten()

    def broad(self) -> Tensor:
        """Return the outputs [size] of one wide normal about the mean action."""
        outputs = torch.zeros(COMPONENTS, sum(self._sizes))
        outputs[:, 1 + self.parts : 1 + 2 * self.parts] = 0.5
        return outputs.flatten()

    def standardise(self, actions: Tensor) -> Tensor:
        return (actions - self.mean.to(actions.dtype)) / self.std.to(actions.dtype)

    def log_prob(self, outputs: Tensor, actions: Tensor) -> Tensor:
        """log π(a|s), [N]. One action [1, K] serves every row."""
        return self._log_density(outputs, self.standardise(actions).to(outputs.dtype))

    def sample(self, outputs: Tensor) -> Tensor:
        """A draw for each row."""
        return self._in_units(self._sample(outputs))

    def draw(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """A standardised draw for each row, and its log density in the user's units [N]."""
        points = self._sample(outputs)
        return points, self._log_density(outputs, points)

    def draw_each(self, outputs: Tensor, at_peaks: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """A standardised draw from each component [N, C, K], its log density, and that one's weight [N, C].

        Gradients pass through the draws, so the weighted sum of a function of them has that of its mean.
        """
        levels = None if at_peaks else torch.rand_like(outputs[:, None, : self.parts])
        points = self._unroll(outputs, levels)
        return points, self._log_density(outputs[:, None], points), self._read(outputs)[0].exp()

    def at_quantiles(self, outputs: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the components' actions [N, M, C, K] at quantiles [M, C, K], and log weights [N, C]."""
        return self._in_units(self._unroll(outputs[:, None], levels)), self._read(outputs)[0]

    def _sample(self, outputs: Tensor) -> Tensor:
        pick, levels = torch.rand_like(outputs[:, : 1 + self.parts]).split([1, self.parts], 1)
        chosen = (self._read(outputs)[0].exp().cumsum(1)[:, :-1] < pick).sum(1)
        own = outputs[:, : self.size].unflatten(1, (COMPONENTS, sum(self._sizes)))
        return self._unroll(own[torch.arange(len(chosen), device=chosen.device), chosen], levels[:, None])[
            :, 0
        ]

    def _log_density(self, outputs: Tensor, points: Tensor) -> Tensor:
        return self._joint(outputs, points[..., None, :]).logsumexp(-1) - self.std.log().sum().to(
            outputs.dtype
        )

    def mode(self, outputs: Tensor) -> Tensor:
        """The likeliest action of each row: the best of the components' peaks, and of climbs from them."""
        size = max(PIECE_CELLS // (COMPONENTS * self.parts**2), 1)
        return torch.cat([self._climb(piece) for piece in outputs.split(size)])

    def _climb(self, outputs: Tensor) -> Tensor:
        peaks = self._unroll(outputs, None)  # [N, C, K]
        (_, _, scales, slopes), found = self._read(outputs), [peaks]
        root = torch.diag_embed(torch.ones_like(scales))  # [N, C, K, K]
        later, earlier = torch.tril_indices(self.parts, self.parts, -1, device=outputs.device)
        root[..., later, earlier] = -slopes
        root = root / scales[..., None]
        precision = root.mT @ root
        pulls = (precision @ peaks[..., None])[..., 0]
        joints = [self._joint(outputs[:, None], peaks[:, :, None])]
        for _ in range(CLIMBS):  # the mean-shift iteration
            shares = joints[-1].softmax(-1)
            blend = torch.einsum("nbc,ncij->nbij", shares, precision)
            step = torch.linalg.solve_ex(blend, (shares @ pulls)[..., None])[0]
            found.append(step[..., 0].nan_to_num().clamp(self.low.to(outputs), self.high.to(outputs)))
            joints.append(self._joint(outputs[:, None], found[-1][:, :, None]))
        points, best = torch.cat(found, 1), torch.cat(joints, 1).logsumexp(-1).argmax(1)
        return self._in_units(points[torch.arange(len(best), device=best.device), best])

    def _read(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The log weights [..., C], centres and scales [..., C, K], and slopes [..., C, P]."""
        each = outputs[..., : self.size].unflatten(-1, (-1, sum(self._sizes)))
        logits, centres, log_scales, slopes = each.split(self._sizes, -1)
        scales = LEAST_SCALE + log_scales.clamp(max=MOST_LOG_SCALE).exp()
        return logits[..., 0].log_softmax(-1), centres, scales, slopes

    def _centres(self, centres: Tensor, scales: Tensor, slopes: Tensor, points: Tensor) -> Tensor:
        """Each part's centre, given the parts before it."""
        if self.parts > 1:
            gaps = points - centres
            shifts = [
                (row * gaps[..., :k]).sum(-1) for k, row in enumerate(slopes.split(self._rows, -1)) if k
            ]
            centres = centres + torch.stack([torch.zeros_like(shifts[0]), *shifts], -1)
        return self._near_bounds(centres, scales)

    def _near_bounds(self, centres: Tensor, scales: Tensor, part: slice = slice(None)) -> Tensor:
        if not self.bounded:
            return centres
        low, high = self.low[part].to(centres.dtype), self.high[part].to(centres.dtype)
        return centres.maximum(low - OVERHANG * scales).minimum(high + OVERHANG * scales)

    def _masses(self, centres: Tensor, scales: Tensor, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The normal distribution function at the lower bound, and what it gains up to the upper one."""
        below, above = (
            0.5 * torch.erf((end[part].to(centres.dtype) - centres) / (math.sqrt(2) * scales))
            for end in (self.low, self.high)
        )
        return 0.5 + below, (above - below).clamp(min=1e-7)

    def _joint(self, outputs: Tensor, points: Tensor) -> Tensor:
        """The log of each component's weighted density [..., C], at standardised points [..., 1, K]."""
        log_weights, centres, scales, slopes = self._read(outputs)
        centres = self._centres(centres, scales, slopes, points)
        widths = scales * self._masses(centres, scales)[1] if self.bounded else scales
        parts = -0.5 * ((points - centres) / scales).square() - widths.log()
        return log_weights + parts.sum(-1) - 0.5 * self.parts * math.log(2 * math.pi)

    def _unroll(self, outputs: Tensor, levels: Tensor | None) -> Tensor:
        """A point of each component [N, C, K]: the parts at these quantiles, or else at their peaks."""
        _, centres, scales, slopes = self._read(outputs)
        points, gaps = [], None  # the parts so far, and their distances from their own centres
        parts = zip(centres.split(1, -1), scales.split(1, -1), slopes.split(self._rows, -1), strict=True)
        for k, (own, scale, row) in enumerate(parts):
            part = slice(k, k + 1)
            point = own if gaps is None else own + (row * gaps).sum(-1, keepdim=True)
            point = self._near_bounds(point, scale, part)
            if levels is not None:
                below, inside = self._masses(point, scale, part)
                level = (below + levels[..., part] * inside).clamp(1e-7, 1 - 1e-7)
                point = point + scale * torch.special.ndtri(level)
            points.append(point.clamp(self.low[part].to(point.dtype), self.high[part].to(point.dtype)))
            gaps = points[k] - own if gaps is None else torch.cat([gaps, points[k] - own], -1)
        return torch.cat(points, -1)

    def _in_units(self, points: Tensor) -> Tensor:
        return (self.mean + self.std * points.double()).clamp(self.least, self.most)
