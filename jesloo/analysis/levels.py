"""Whether each level was worth its cost."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jesloo.arrays import on_host
from jesloo.compute import CHUNK, in_chunks
from jesloo.emulators.accuracy import estimated_nrmse
from jesloo.emulators.residuals import error_parts
from jesloo.gp.hierarchy import top_weights
from jesloo.gp.sequence import kronecker
from jesloo.planning.fitter import Fitter
from jesloo.records.ledger import Ledger

FEWEST_POINTS = 4  # On every level, for any verdict.
# Two levels that differ by more than this share of the range are never called the same, however
# poor the emulator is; by less than the second, they always are.
WIDEST_GAP, NEGLIGIBLE_GAP = 0.02, 1e-6
# A smaller factor between two estimates of the error may be chance.
LEAST_GAIN = 1.25
# The error is taken to fall as the spend to the power `-SMOOTHNESS / d`, as a Matérn 5/2's does.
SMOOTHNESS = 2.5

Verdict = Literal["useful", "useless", "redundant", "unclear"]


@dataclass(frozen=True)
class LevelWorth:
    """One level's part in the top-level emulator. Each share adds up to 1 over the levels.

    Attributes:
        level: From 1, the cheapest.
        rho: The factor on the level below; NaN on level 1.
        rho_sd: Its standard error; zero if it was given, or there are too few runs to estimate it.
        cost_share: Of the spend, failed runs included.
        variance_share: Of the output's variance, for what the level adds to the one below.
        error_share: Of the squared error that is left, by leave-one-out.
        gap: The root mean squared difference from the level below, over the top level's range.
        gain: The estimated error without this level and those below it, over the error with them.
        verdict: `"useful"`; `"useless"`, if the levels above do as well without it;
            `"redundant"`, if it only repeats the level below; or `"unclear"`.
        reason: The verdict in words.
    """

    level: int
    rho: float
    rho_sd: float
    cost_share: float
    variance_share: float
    error_share: float
    gap: float
    gain: float
    verdict: Verdict
    reason: str


def levels_of(ledger: Ledger, fitter: Fitter) -> list[LevelWorth]:
    """A verdict for each level, the cheapest first."""
    emulator, error = fitter.emulator(), fitter.estimated_nrmse()
    count, points = ledger.levels, fitter.space.runnable(kronecker(CHUNK, fitter.space.dimension))
    with fitter.computing():
        means = [in_chunks(partial(emulator.predict, level=at), points)[0] for at in range(count)]
        residuals = emulator.residuals()
        arrays = (emulator.rho, top_weights(emulator.rho), error_parts(residuals, emulator.rho))
        rho, weights, errors = map(np.array, arrays)
        rho_sd = np.sqrt(np.array(emulator.rho_variance))
        enough = np.array(residuals.mask).sum(axis=1).min() >= FEWEST_POINTS
        without = [_error_without(fitter, at) if enough else np.nan for at in range(count - 1)]
    below, extent = np.vstack([0 * means[0], *means[:-1]]), np.ptp(means[-1]) or np.inf
    variances = np.var(weights[:, None] * (means - rho[:, None] * below) / extent, axis=1)
    gaps = np.sqrt(np.mean(((means - below) / extent) ** 2, axis=1))
    rho[0] = rho_sd[0] = gaps[0] = np.nan
    costs = ledger.spending()
    gains = np.array([*without, np.nan]) / (error if 0 < error < np.inf else np.nan)
    # What the error would have gained from spending the money up to each level above it instead.
    kept = np.maximum(1 - np.cumsum(_shares(costs)), np.finfo(float).eps)
    rivals = kept ** (-SMOOTHNESS / fitter.space.dimension)

    def worth(index: int) -> LevelWorth:
        verdict: Verdict = "unclear"
        reason = f"cannot be judged until every level has {FEWEST_POINTS} points"
        if enough:
            verdict, reason = _verdict(
                index + 1, count, gaps[index], gains[index], rivals[index], error
            )
        return LevelWorth(
            level=index + 1,
            rho=float(rho[index]),
            rho_sd=float(rho_sd[index]),
            cost_share=float(_shares(costs)[index]),
            variance_share=float(_shares(variances)[index]),
            error_share=float(_shares(errors)[index]),
            gap=float(gaps[index]),
            gain=float(gains[index]),
            verdict=verdict,
            reason=f"Level {index + 1} {reason}.",
        )

    return list(map(worth, range(count)))


def _verdict(
    level: int, levels: int, gap: float, gain: float, rival: float, error: float
) -> tuple[Verdict, str]:
    if levels == 1:
        return "useful", "is the only level"
    if np.isinf(error):
        return "unclear", "cannot be judged, as too few of the top level's results differ"
    differs = f"differs from level {level - 1} by {100 * gap:.2g}% of the output's range"
    if gap <= np.clip(error, NEGLIGIBLE_GAP, WIDEST_GAP):
        return "redundant", (
            f"was not worth its cost: it {differs}, which is less than the emulator's own error."
            f" Level {level - 1} can stand in for it"
        )
    if level == levels:
        if gap <= error:
            return "unclear", f"{differs}, but the emulator is still too rough to be sure of that"
        return "useful", f"was needed: it {differs}, which is more than the emulator's own error"
    without = "without it" if level == 1 else "without it and the levels below"
    factor = f"{gain:,.0f}" if gain >= 10 else f"{gain:.2f}"
    change = f"{without}, the estimated error would be {factor} times what it is"
    if gain >= max(LEAST_GAIN, rival):
        return "useful", f"was worth its cost: {change}"
    if gain < LEAST_GAIN:
        return "useless", f"did not help: {change}"
    return "unclear", f"helped, but dearer runs might have done as much for the money: {change}"


def _error_without(fitter: Fitter, level: int) -> float:
    """The estimated NRMSE once the level above is cut loose from this one, and fitted afresh."""
    model = fitter.model
    cut = np.arange(len(model.rho)) == level + 1
    rho = on_host(np.where(cut, 0, model.rho))
    model = replace(model, rho=rho, estimate_rho=model.estimate_rho & ~cut)
    return float(estimated_nrmse(fitter.fit_afresh(model)))


def _shares(amounts: NDArray[np.float64]) -> NDArray[np.float64]:
    return amounts / (np.sum(amounts) or np.inf)
