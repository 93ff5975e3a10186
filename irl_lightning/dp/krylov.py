"""Iterative solution of (I − βF)x = b, for many right-hand sides at once."""

import torch
from torch import Tensor

from irl_lightning.dp.errors import ConvergenceError
from irl_lightning.dp.linear_map import Map

_CYCLE = 200
_ROUNDING = 16 * torch.finfo(torch.float64).eps


def solve_deflated(
    step: Map, b: Tensor, discount: float, *, stochastic: bool, transposed: bool, tol: float, max_iter: int
) -> Tensor:
    """Solve x − β·step(x) = b, where `step` multiplies by F, or by Fᵀ if `transposed`.

    If the rows of F sum to one, the constant vector has eigenvalue 1 − β, which stalls a Krylov method
    as β nears 1. Adding β·mean(x) moves that eigenvalue to 1 and leaves the others where they are; the
    level of the answer is then restored in closed form.
    """
    if not stochastic:
        return _restarted(lambda x: torch.add(x, step(x), alpha=-discount), b, tol, max_iter)

    def deflated(x: Tensor) -> Tensor:
        return torch.add(x, step(x) - x.mean(0), alpha=-discount)

    def add_level(x: Tensor) -> Tensor:
        return x + discount / (1 - discount) * x.mean(0)

    if transposed:
        return _restarted(deflated, add_level(b), tol, max_iter)
    return add_level(_restarted(deflated, b, tol, max_iter))


def _restarted(matrix: Map, b: Tensor, tol: float, max_iter: int) -> Tensor:
    """Restart from the true residual, because the one that BiCGSTAB updates drifts away from it."""
    x, residual, size = torch.zeros_like(b), b, _norm(b)
    generator = torch.Generator(b.device).manual_seed(0)
    for _ in range(max(1, max_iter // _CYCLE)):
        # The usual shadow vector, the residual itself, breaks down when b has few non-zero entries.
        shadow = torch.rand(len(b), dtype=b.dtype, device=b.device, generator=generator) - 0.5
        step = _bicgstab(matrix, residual, shadow, tol * size / 2)
        x = x + step
        residual = b - matrix(x)
        if (_norm(residual) <= tol * size + _ROUNDING * _norm(x)).all():
            return x
        if not step.any():
            break
    raise ConvergenceError(
        "The linear system that values a policy did not converge: its relative residual is "
        f"{float((_norm(residual) / size).nan_to_num().max()):.1e}. This happens when the discount is near 1 "
        "and the states mix slowly or cycle. Try a lower discount, or method='value_iteration'."
    )


def _bicgstab(matrix: Map, b: Tensor, shadow: Tensor, goal: Tensor) -> Tensor:
    """One cycle of BiCGSTAB (van der Vorst 1992); returns each column's best iterate."""
    x, residual, direction = torch.zeros_like(b), b, b
    best, best_norm = x, _norm(b)
    rho = shadow @ residual
    for _ in range(_CYCLE):
        if (best_norm <= goal).all():
            break
        image = matrix(direction)
        alpha = _ratio(rho, shadow @ image)
        half = torch.addcmul(residual, image, -alpha)
        half_image = matrix(half)
        omega = _ratio(_dot(half_image, half), _dot(half_image, half_image))
        x = torch.addcmul(x, direction, alpha).addcmul_(half, omega)
        residual = torch.addcmul(half, half_image, -omega)

        norm = _norm(residual)
        better = norm < best_norm
        if better.any():
            best = x if better.all() else torch.where(better, x, best)
            best_norm = torch.where(better, norm, best_norm)

        previous, rho = rho, shadow @ residual
        beta = _ratio(rho, previous) * _ratio(alpha, omega)
        direction = torch.addcmul(residual, torch.addcmul(direction, image, -omega), beta)
    return best


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(0)


def _norm(x: Tensor) -> Tensor:
    return _dot(x, x).sqrt()


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    # A column that is already solved gives 0/0, and should stand still.
    return (top / bottom).nan_to_num(0.0, 0.0, 0.0)
