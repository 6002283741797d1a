"""Diagnostics for Markov chains."""

import numpy as np
from scipy import fft, special, stats

from cearegress._arrays import Array
from cearegress.exceptions import SamplingWarning, warn

_FEWEST_EFFECTIVE = 400
_HIGHEST_RHAT = 1.05


def diagnose(draws: Array, chains: int = 4) -> tuple[float, float]:
    """The smallest effective sample size and the largest R-hat over the columns that vary.

    Both are computed on normal scores of ranks, with the draws cut into this many chains.

    These are the rank-normalised (bulk) diagnostics of Vehtari et al. (2021), without their folded
    R-hat. An R-hat above 1 means that the stretches of draws disagree.

    References
    ----------
    Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021).
    Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
    MCMC. *Bayesian Analysis* 16, 667-718.
    """
    draws = draws[: len(draws) // chains * chains, np.ptp(draws, axis=0) > 0]
    if not draws.size:
        return 1.0, np.inf
    scores = special.ndtri((stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    parts = scores.reshape(chains, -1, scores.shape[1])
    length = parts.shape[1]
    spectrum = fft.rfft(parts - parts.mean(axis=1, keepdims=True), 2 * length, axis=1)
    autocovariance = fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0) / length
    within = autocovariance[0] * length / (length - 1)
    total = autocovariance[0] + parts.mean(axis=1).var(axis=0, ddof=1)
    correlation = 1 - (within - autocovariance) / total
    # Geyer's rule: sum pairs of lags while they stay positive, and never let them rise.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2, len(total)).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=0), 0).sum(axis=0) - 1
    with np.errstate(divide="ignore"):
        return float(len(draws) / max(time.max(), 1.0)), float(np.sqrt(total / within).max())


def mixing_notes(effective: float, rhat: float, draws: int, advice: str) -> tuple[str, ...]:
    """Warn if the effective sample size is too low or R-hat too high, and return the warning."""
    if effective >= min(_FEWEST_EFFECTIVE, draws / 4) and rhat <= _HIGHEST_RHAT:
        return ()
    message = (
        f"The sampler mixed poorly: {draws:,} draws are worth {effective:,.0f} independent ones, "
        f"and R-hat is {rhat:.3f}. {advice}"
    )
    return (warn(message, SamplingWarning),)
