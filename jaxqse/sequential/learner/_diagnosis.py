"""Tests of each round against the others, and how far the truth may be when one fails."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxqse.inference._alarm import alarm_level, deviance
from jaxqse.sequential.learner._history import History, Record, fitted
from jaxqse.sequential.schedule._design import start_bases
from jaxqse.sequential.schedule._forecast import Forecast, forecasts
from jaxqse.sequential.schedule._rounds import start_shots
from jaxqse.sequential.schedule._visibility import Grid

# Shares of the visibility that the schedule expects: of a live device, of a round that can keep
# the phase, and of one that is trusted when a later one is not.
_ALIVE, _IN_PHASE, _TRUSTED = 0.6, 0.65, 0.8
_SURE = 0.95
_SLACK = 2.0  # on a mean square error, as few shots give heavier tails than a chi-square's
_CHECK_SLACK = 0.85  # on the visibility of one round's checks, whose inputs are only a sample
_START_SLACK = 0.3  # on Pearson's statistic, for each shot; a stuck device gives 1 or more
_SAFE = 2.5  # root mean square errors, around the estimate of a trusted round


class Misfit(NamedTuple):
    """A contradiction, and the last record from before it; −1 if none can be trusted."""

    reason: str
    trusted: int


def diagnose(history: History, grid: Grid, bias: float) -> tuple[tuple[str, ...], float]:
    """The reasons for misfit, and a trace distance that covers the truth in spite of them."""
    typical = grid.ranked(history.climbed().top, 0.5)
    assumed = [record.assumed for record in history.records]
    errors = Forecast(*np.array(list(forecasts(history.climbed(), typical, assumed)))[..., 0].T)
    found = [*_faded(history, grid, typical), *_contradicted(history, errors, bias)]
    if _fits_backwards(history):
        return ("the counts fit with their bits reversed, so check the order of the bits",), 1.0
    if not found:
        return (), 0.0
    if (k := min(misfit.trusted for misfit in found)) < 0:
        return (found[0].reason,), 1.0
    moved = _infidelities(history)[k:, -1].max()
    return tuple(misfit.reason for misfit in found), moved**0.5 + _SAFE * errors.mean[k] ** 0.5


def _faded(history: History, grid: Grid, typical: Grid) -> Iterator[Misfit]:
    """The checks against the schedule's noise, and each round's against the fitted decay."""
    d, sightings = history.ladder.design.d, [record.sighting for record in history.records]
    # The checks at the top are all on one input, which may be the one that such noise hits hardest.
    decay = max(history.noise.decay, 3 * history.noise.worst * (not history.ladder.design.balanced))
    planned = typical._replace(contrast=1.0, decay=min(decay, 0.999))

    def surely_below(share: float, power: int) -> bool:
        return grid.ranked(power, _SURE).visibility(power) < share * planned.visibility(power)

    shares = [
        typical.visibility(s.power) / max(planned.visibility(s.power), 1e-300) for s in sightings
    ]
    if not _start_fits(history, history.records[0]) or surely_below(_ALIVE, 1):
        yield Misfit(
            "the counts show little sign of one fixed gate: the device may be dead, its bits "
            "reversed or inverted, or a guess far off",
            -1,
        )
    elif surely_below(_IN_PHASE, history.climbed().top):
        yield Misfit(
            f"at the power {sightings[-1].power:.0f} the visibility is {shares[-1]:.0%} of the "
            "schedule's: the phase was lost, the gate drifts, or there is more noise than the "
            f"schedule was told (a decay of {typical.decay:.2g} a step would explain it)",
            max(sum(share >= _TRUSTED * shares[0] for share in shares) - 2, 0),
        )
    lowered = Grid(
        _CHECK_SLACK * typical.contrast, max(typical.decay, planned.decay), typical.logits
    )
    for k, sighting in enumerate(sightings):
        seen, due = sighting.seen, lowered.returning(d, sighting)
        surprise = sighting.weight * deviance([seen, 1 - seen], np.array([due, 1 - due]))
        if seen < due and surprise > alarm_level(1, 3 * len(sightings)):
            yield Misfit(
                f"only {seen:.0%} of the checks of round {_number(history, k)} came back, against "
                "what the other rounds show: the phase was lost, or the device changed",
                k - 2,
            )
            return


def _contradicted(history: History, errors: Forecast, bias: float) -> Iterator[Misfit]:
    """Each round's estimate against all the later ones, which should lie within its error."""
    d, count = history.ladder.design.d, len(history.records)
    tests = [(_infidelities(history), errors.mean, 2 * errors.shape)]
    if not history.ladder.design.copies:
        V = np.array([record.V.ravel() for record in history.records])
        halves = np.maximum(1 - np.abs(V.conj() @ V.T) / d - 1e-14, 0)
        tests.append((2 * halves, errors.blur, d * d - 1))
    excess = np.zeros((count, count))
    for distances, mean, freedom in tests:
        allowed = (
            np.sqrt(_SLACK * mean * alarm_level(freedom, 3 * count) / freedom) + 2 * bias
        ) ** 2
        excess = np.maximum(excess, np.triu(distances) / allowed[:, None])
    if len(pairs := np.argwhere(excess > 1)):
        first, later = pairs[0]
        earlier = f"round {_number(history, first)}" if _number(history, first) else "the guess"
        yield Misfit(
            f"round {_number(history, later)} contradicts {earlier}: the gate drifts, or the phase "
            "was lost",
            first if _number(history, first) else -1,
        )


def _number(history: History, k: int) -> int:
    """The round of record k, counted from 1. A guess is not a round."""
    return k + bool(history.ladder.start)


def _infidelities(history: History) -> np.ndarray:
    """Between the states of each two records."""
    states = np.array([record.V[:, 0] for record in history.records])
    apart = states - (states.conj() @ states.T)[..., None] * states[:, None]
    return (np.abs(apart) ** 2).sum(-1)


def _start_expected(history: History, record: Record) -> np.ndarray:
    """The start's mean counts, by its own fit."""
    design, start, _ = history.ladder
    inputs, measured = start_bases(design)
    ideal = np.abs(measured.conj().mT @ record.V @ inputs).mT[start_shots(design, start) > 0] ** 2
    visibility = _CHECK_SLACK * (1 - history.noise.decay)
    return record.counts.sum(1, keepdims=True) * (visibility * ideal + (1 - visibility) / design.d)


def _start_fits(history: History, record: Record) -> bool:
    """Pearson's test, with room for the errors of preparation and readout."""
    if not history.ladder.start:
        return True
    counts, expected = record.counts, _start_expected(history, record)
    allowed = _SLACK * alarm_level(counts.size - len(counts)) + _START_SLACK * counts.sum()
    return ((counts - expected) ** 2 / expected).sum() < allowed


def _fits_backwards(history: History) -> bool:
    """Whether the start's counts fit far better with the order of their bits reversed."""
    d, bits = history.ladder.design.d, (history.ladder.design.d - 1).bit_length()
    if d < 4 or d != 2**bits or not history.ladder.start:
        return False
    counts = history.records[0].counts[:, [int(f"{k:0{bits}b}"[::-1], 2) for k in range(d)]]
    backwards = fitted(replace(history, records=()), counts)
    ours, theirs = (
        deviance(record.counts, _start_expected(history, record)).sum()
        for record in (history.records[0], backwards)
    )
    return ours - theirs > alarm_level(d * d) and _start_fits(history, backwards)
