"""Whether Markov chains have mixed: the diagnostics of Vehtari et al. (2021).

Each takes one parameter's draws [chains, n], and is NaN if the draws never vary.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def r_hat(draws: np.ndarray) -> float:
    """Rank-normalised split R-hat, of the location or of the spread, whichever is worse."""
    folded = np.abs(draws - np.median(draws))
    within, pooled = np.array([_variances(_normal_scores(_split(each))) for each in (draws, folded)]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(np.fmax(*(pooled / within))))


def bulk_ess(draws: np.ndarray) -> float:
    """How many independent draws would place the centre as well."""
    return _effective_size(_normal_scores(_split(draws)))


def tail_ess(draws: np.ndarray) -> float:
    """The same for the 5% and the 95% quantile, whichever is worse."""
    below = (draws <= end for end in np.quantile(draws, [0.05, 0.95]))
    return float(np.min([_effective_size(_split(each.astype(float))) for each in below]))


def _split(draws: np.ndarray) -> np.ndarray:
    """Halves count as chains, so that a drift shows as a disagreement."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Within the chains, and with the differences between them added."""
    return draws.var(1, ddof=1).mean(), draws.var(1).mean() + draws.mean(1).var(ddof=1)


def _effective_size(draws: np.ndarray) -> float:
    (within, pooled), n = _variances(draws), draws.shape[1]
    if not pooled > 0:
        return np.nan
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * n)) ** 2
    autocovariance = np.fft.irfft(spectrum)[:, :n].mean(0) / n
    correlation = np.append(1.0, 1 - (within - autocovariance[1:]) / pooled)
    # Geyer's rule: sums of adjacent lags are positive and falling, so whatever is not is noise.
    pairs = correlation[: n - n % 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
