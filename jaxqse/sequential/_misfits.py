"""The tests of each round against the others, and how far a failed one widens the error bars."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxqse._core._arithmetic import infidelity_of
from jaxqse._core._content import cached_by_content
from jaxqse.estimates._alarm import alarm_level, deviance
from jaxqse.hardware._counts import reversed_bits
from jaxqse.sequential._bars import EXACT_GATES
from jaxqse.sequential._fit import Record
from jaxqse.sequential._forecast import foreseen_return, in_column, weigh
from jaxqse.sequential._history import History
from jaxqse.sequential._noise import MOST_DECAY, Grid
from jaxqse.sequential._rounds import start_bases, start_shots
from jaxqse.sequential._schedule import Schedule

# Shares of the visibility that the schedule expects: of a live device, of a round that can keep
# the phase, and of one that is trusted when a later one is not.
_ALIVE, _IN_PHASE, _TRUSTED = 0.6, 0.65, 0.8
_SURE = 0.95  # the probability with which a visibility must be below such a share, for an alarm
_SLACK, _STEP_SLACK = 2.0, 1.15  # on a chi-square, as few shots give it heavier tails
_CHECK_SLACK = 0.9  # on the visibility of a round's checks, whose inputs are only a sample
_DECAY_SLACK = 0.2  # over the top power: decay past the declared that may be put down to noise
_START_SLACK = 0.3  # on Pearson's statistic, for each shot; a stuck device gives 1 or more
_START_VISIBILITY = 0.85  # that Pearson's statistic assumes
_SAFE = 2.5  # root mean square errors, around the estimate of a trusted round


class Misfit(NamedTuple):
    """A contradiction, and the last record from before it; −1 if none can be trusted."""

    reason: str
    trusted: int


def diagnose(history: History, typical: Grid, bias: float) -> tuple[tuple[str, ...], float]:
    """The reasons for misfit, and a trace distance that covers the truth in spite of them."""
    if _fits_backwards(history):
        return ("the counts fit with their bits reversed, so check the order of the bits",), 1.0
    found = [*_faded(_as_foreseen(history)), *_contradicted(history, typical, bias)]
    if not found:
        return (), 0.0
    if (k := min(misfit.trusted for misfit in found)) < 0:
        return (found[0].reason,), 1.0
    error = history.forecasts(typical)[k].mean.item()
    states = np.array([record.V[:, 0] for record in history.records[k:]])
    moved = infidelity_of(states, states[-1]).max() ** 0.5
    return tuple(misfit.reason for misfit in found), moved + _SAFE * error**0.5


def _as_foreseen(history: History) -> History:
    """With each round's checks held to what was known before it, if that is more.

    A fit that finds a large G excuses the checks that fail, but so large a G is itself suspect.
    """
    design, records = history.allocation.design, [history.records[0]]
    for round, before, after in history.finished():
        ideal = max(after.survival.ideal, foreseen_return(design, round, before.variance))
        records.append(after._replace(survival=after.survival._replace(ideal=ideal)))
    return replace(history, records=tuple(records))


def _faded(history: History) -> Iterator[Misfit]:
    """The checks against the schedule's noise, and each round's against the fitted decay."""
    d, survivals = history.allocation.design.d, history.survivals()
    grid = history.grid(2)
    typical = grid.ranked(history.spent().top, 0.5)
    # The checks at the top are all on one input, which may be the one that such noise hits hardest.
    decay = max(
        history.noise.decay, 3 * history.noise.worst * (not history.allocation.design.balanced)
    )
    planned = typical._replace(contrast=1.0, decay=min(decay, MOST_DECAY))

    def surely_below(share: float, power: int) -> bool:
        return grid.ranked(power, _SURE).visibility(power) < share * planned.visibility(power)

    shares = [
        typical.visibility(s.power) / max(planned.visibility(s.power), 1e-300) for s in survivals
    ]
    if not _start_fits(history, history.records[0]) or surely_below(_ALIVE, 1):
        yield Misfit(
            "the counts show little sign of one fixed gate: the device may be dead, its bits "
            "reversed or inverted, or a guess far off",
            -1,
        )
    elif surely_below(_IN_PHASE, history.spent().top):
        yield Misfit(
            f"at the power {history.spent().top} the visibility is {min(shares):.0%} of the "
            "schedule's: the phase was lost, the gate drifts, or there is more noise than the "
            f"schedule was told (a decay of {typical.decay:.2g} a step would explain it)",
            max(sum(share >= _TRUSTED * shares[0] for share in shares) - 2, 0),
        )
    # A fitted contrast and decay could explain any dip away, so neither is given a free hand.
    contrast = max(typical.contrast, min(_start_visibility(history), 1))
    decay = np.clip(
        typical.decay, planned.decay, planned.decay + _DECAY_SLACK / history.allocation.top
    )
    lowered = Grid(_CHECK_SLACK * contrast, min(decay, MOST_DECAY), typical.logits)
    weights, seen = np.array([(s.weight, s.seen) for s in survivals]).T
    due = np.array([lowered.returning(d, s) for s in survivals])
    first, last, (shots, seen, due) = _windows(weights, weights * seen, weights * due)
    surprise = deviance(np.transpose([seen, shots - seen]), np.transpose([due, shots - due]))
    excess = surprise * (seen < due) / alarm_level(1, len(survivals))
    if excess[k := excess.argmax()] > 1:
        yield Misfit(
            f"only {seen[k] / shots[k]:.0%} of the checks of {_rounds(history, first[k], last[k])} "
            "came back, against what the others show: the phase was lost, the gate drifts, or the "
            "device changed",
            first[k] - 2,
        )


def _contradicted(history: History, typical: Grid, bias: float) -> Iterator[Misfit]:
    """The corrections that the rounds made, which should be independent and of known size.

    Those that follow a drifting gate all point one way, so their sum tells more than any one.
    """
    design = history.allocation.design
    d, scores, measured = design.d, [], []
    known = history.calibration or EXACT_GATES
    for round, before, after in history.finished():
        turn = before.V.conj().T @ after.V
        turn *= np.exp(-1j * np.angle(turn.trace()))
        kept = weigh(design, before.variance, round, after.assumed).kept
        rest, column = (x * (1 - k) for x, k in zip(before.variance, kept, strict=True))
        variance = np.where(in_column(d), column, rest)
        # A bias changes with the power, and the start's holds the errors of the readout.
        unsure = bias + (1 - typical.contrast) / 2 * (before is history.records[0])
        unsure += known.ends / before.survival.power
        scores.append((turn - turn.conj().T) / 2 / np.sqrt(variance + unsure**2 / d + 1e-30))
        measured.append(variance > 0)
    if not scores:
        return
    first, last, (sums, counts) = _windows(np.multiply(scores, measured), np.array(measured) * 1.0)
    statistic = (np.abs(sums) ** 2 / np.maximum(counts, 1)).sum((1, 2))
    freedom = np.minimum(np.count_nonzero(counts, (1, 2)), d * d - 1)
    excess = statistic / (_STEP_SLACK * alarm_level(freedom, len(first)))
    if excess[k := excess.argmax()] > 1:
        earlier = "the rounds before" if history.number(first[k]) else "the guess"
        yield Misfit(
            f"the counts of {_rounds(history, first[k] + 1, last[k] + 1)} contradict {earlier}: "
            "the gate drifts, or the phase was lost",
            first[k] if history.number(first[k]) else -1,
        )


def _windows(*series: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Every stretch of consecutive rounds: its first, its last, and the sum of each series."""
    first, last = np.triu_indices(len(series[0]))
    return first, last, [x.cumsum(0)[last] - x.cumsum(0)[first] + x[first] for x in series]


def _rounds(history: History, first: int, last: int) -> str:
    first, last = history.number(first), history.number(last)
    return f"round {first}" if first == last else f"rounds {first} to {last}"


def _start_ideal(history: History, record: Record) -> np.ndarray:
    """The probabilities of the start's outcomes without noise, by its own fit."""
    design, start, _ = history.allocation
    inputs, measured = start_bases(design)
    return np.abs(measured.conj().mT @ record.V @ inputs).mT[start_shots(design, start) > 0] ** 2


def _start_visibility(history: History) -> float:
    """A low estimate of the visibility in the start; 0 if it has too few shots to tell."""
    (design, start, _), record = history.allocation, history.records[0]
    if start < 16 * design.d**2:
        return 0.0
    pattern = design.d * _start_ideal(history, record) - 1
    useful = (record.counts.mean(1, keepdims=True) * pattern**2).sum()
    return ((record.counts * pattern).sum() - design.d**2 / 2) / useful - 1 / useful**0.5


def _start_expected(history: History, record: Record) -> np.ndarray:
    """The start's mean counts."""
    design, ideal = history.allocation.design, _start_ideal(history, record)
    visibility = _START_VISIBILITY * (1 - history.noise.decay)
    return record.counts.sum(1, keepdims=True) * (visibility * ideal + (1 - visibility) / design.d)


def _start_fits(history: History, record: Record) -> bool:
    """Pearson's test, with room for the errors of preparation and readout."""
    if not history.allocation.start:
        return True
    taken = record.counts.any(1)
    counts, expected = record.counts[taken], _start_expected(history, record)[taken]
    allowed = _SLACK * alarm_level(counts.size - len(counts)) + _START_SLACK * counts.sum()
    return ((counts - expected) ** 2 / expected).sum() < allowed


def _fits_backwards(history: History) -> bool:
    """Whether the start's counts fit far better with the order of their bits reversed."""
    d, bits = history.allocation.design.d, (history.allocation.design.d - 1).bit_length()
    if d < 4 or d != 2**bits or not history.allocation.start:
        return False
    counts = history.records[0].counts[:, [reversed_bits(k, bits) for k in range(d)]]
    backwards = _fitted_start(counts, history.schedule)
    ours, theirs = (
        deviance(record.counts, _start_expected(history, record)).sum()
        for record in (history.records[0], backwards)
    )
    return ours - theirs > alarm_level(d * d) and _start_fits(history, backwards)


@cached_by_content
def _fitted_start(counts: np.ndarray, schedule: Schedule) -> Record:
    """Every later estimate asks for it again."""
    return History(schedule, schedule._allocation).fitted(counts)
