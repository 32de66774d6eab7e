"""Error bars for a measurement with finitely many outcomes.

The likelihood is the same as for the continuous measurement. But the error's law depends on where
the true state lies among the outcomes, and need not be alike in every direction. So we simulate the
set itself at several states that could be the true one, and error bars follow the worst of them.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxqse._core._content import cached_by_content
from jaxqse._core._progress import progress
from jaxqse.inference._calibration import TAIL_TRIALS, quantiles
from jaxqse.inference._counts import DecodedCounts
from jaxqse.inference._fit import fit
from jaxqse.inference._model import Model
from jaxqse.inference._score import Cells, blurred_score

_CANDIDATES = 8
_TRIALS = 1024  # in one call
_WIDTH = 256  # a larger set is simulated with at most this many runs, and the errors are scaled

_fit_each = jax.jit(jax.vmap(fit, (0, 0, None, None, None)))


class Repeats(NamedTuple):
    """States (candidates, d) that could be true, and the estimates (candidates, trials, d)."""

    truths: np.ndarray
    estimates: np.ndarray

    def infidelities(self) -> np.ndarray:
        """(candidates, trials)."""
        truths = self.truths[:, None]
        overlaps = (truths.conj() * self.estimates).sum(-1, keepdims=True)
        return (np.abs(self.estimates - overlaps * truths) ** 2).sum(-1)


def finite_cells(model: Model) -> Cells:
    """The model's table, with no outcome distrusted.

    The set integrates polynomials exactly, so the plain eigenvector is an unbiased start on it.
    Any other weights would bias the start by more than the error of many shots.
    """
    return model.cells._replace(far=np.float64(1))


def repeats(model: Model, counts: DecodedCounts, state: np.ndarray, tail: float) -> Repeats:
    """Simulate the experiment near `state`, with enough trials to resolve this tail."""
    calls = math.ceil(2 * TAIL_TRIALS / min(tail, 0.05) / _TRIALS)
    return _repeats(model, counts, np.asarray(state, complex).tobytes(), calls)


@cached_by_content
def _repeats(model: Model, counts: DecodedCounts, state: bytes, calls: int) -> Repeats:
    runs, rng = int(counts.counts.sum()), np.random.default_rng(0)
    truths = _candidates(model, runs, np.frombuffer(state, complex), rng)
    estimates = []
    with progress("simulating the counts", _CANDIDATES * calls) as advance:
        for truth in truths:
            chances = outcome_chances(model, counts, truth)
            for _ in range(calls):
                estimates.append(_trials(model, counts.nodes, chances, runs, truth, rng))
                advance()
    return Repeats(truths, np.reshape(estimates, (_CANDIDATES, -1, model.d)))


def outcome_chances(model: Model, counts: DecodedCounts, truth: np.ndarray) -> np.ndarray:
    """The probability of each outcome in a conclusive run."""
    s = np.clip(1 - np.abs(counts.nodes @ truth.conj()) ** 2, 1e-9, 1)
    chances = counts.weights * np.asarray(model.law.pdf(s), float) / s ** (model.d - 2)
    return chances / chances.sum()


def _candidates(model: Model, runs: int, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The estimate, and states in random directions from it, out to the radius at 99 %."""
    levels = np.linspace(0.5, 0.99, _CANDIDATES - 1)
    s = np.append(0, quantiles(model, runs, levels, 0.05))[:, None]
    away = rng.standard_normal((_CANDIDATES, 2 * model.d)).view(complex)
    away -= np.outer(away @ state.conj(), state)
    return np.sqrt(1 - s) * state + np.sqrt(s) * away / np.linalg.norm(away, axis=1, keepdims=True)


def _trials(
    model: Model,
    nodes: np.ndarray,
    chances: np.ndarray,
    runs: int,
    truth: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    if len(nodes) <= _WIDTH:
        drawn = runs
        columns = np.broadcast_to(nodes.T, (_TRIALS, *nodes.T.shape))
        shares = rng.multinomial(runs, chances, _TRIALS) / runs
    else:
        drawn = min(runs, _WIDTH)
        columns = nodes[rng.choice(len(nodes), (_TRIALS, drawn), p=chances)].mT
        shares = np.full((_TRIALS, drawn), 1 / drawn)
    cells = finite_cells(model)
    score = blurred_score(cells, model.d, float(drawn))
    estimates = np.asarray(_fit_each(columns, shares, float(drawn), cells, score), complex)
    along = (estimates @ truth.conj())[:, None] * truth
    estimates = along + math.sqrt(drawn / runs) * (estimates - along)
    return estimates / np.linalg.norm(estimates, axis=1, keepdims=True)
