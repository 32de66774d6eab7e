"""Kernels that turn a round's counts into a better estimate. `Learner` and `simulate` share them.

The wanted column is column 0 here. With V the estimate so far, a round of power T measures
W = (V†U)ᵀ = exp(−iG). The fit finds the likeliest G under a Gaussian prior from the earlier rounds,
and then V ← V exp(−iG/T). Arrays of counts end with the input and then the outcome.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqse._core._arithmetic import abs2
from jaxqse._core._devices import iterate
from jaxqse._core._unitaries import orthonormalised
from jaxqse.sequential._forecast import (
    MOST_WEIGHT,
    START_SHOTS_PER_CHECK,
    PerEntry,
    Weights,
    check_weight,
    in_column,
    start_variance,
    weigh,
)
from jaxqse.sequential._noise import Survival
from jaxqse.sequential._rounds import PHASES, Design, Round, fourier, input_bases, start_bases

# Steps of Fisher scoring. A start of many shots takes more, as it begins many standard errors away.
_START_STEPS, _STEPS = 6, 5
_START_STEP = 0.8  # of the full step: the start's few bases make its curvature uneven
# The power method can linger by a lesser eigenvector, so it goes on until it barely moves.
_SETTLED, _LEAST_POWERS, _MOST_POWERS = 1e-5, 12, 64
_POLAR_STEPS = 16  # each multiplies a small singular value by 1.5, and the least is above 0.01
_DAMPING = 0.88  # scoring converges wherever the curvature is below 2 / this times its mean
_CLEAREST = 0.95  # outcomes are weighed as if no clearer, so that no unlikely count dominates
_SMOOTHING = 1.4  # the error that a fit leaves hides detail, as noise does; tuned in simulation
_LARGEST_FUSED = 4  # up to this d, a library call for each product costs more than its arithmetic


class Record(NamedTuple):
    """One finished round: the estimate after it, the visibility that it assumed, and what it saw.

    A learner adds the `counts` as it was told them; the shots that `leaked`; and what the counts
    are `worth`, as a multiple of the shots that it asked for. A guess is a record with no counts.
    """

    V: Any
    variance: PerEntry
    assumed: Any
    survival: Survival
    counts: Any = None
    leaked: Any = None
    worth: Any = None


def times(first: Any, second: Any) -> Array:
    """The matrix product, at full precision."""
    if first.shape[-1] <= _LARGEST_FUSED:
        return (first[..., :, :, None] * second[..., None, :, :]).sum(-2)
    return jnp.matmul(first, second, precision="highest")


def start_amplitudes(design: Design, U: Array) -> Array:
    """(pairs, d, d): the amplitudes of the start's outcomes."""
    inputs, measured = (x.astype(U.dtype) for x in start_bases(design))
    return times(times(inputs.mT, U.T), measured.conj())


def round_amplitudes(design: Design, W: Array) -> Array:
    """(bases, phases, d, d): the amplitudes of the tomography and target circuits' outcomes.

    For input j of the basis A, a circuit applies A†, a phase on component j, and then F.
    """
    A, F = input_bases(design), fourier(design.d)
    plain = times(times(A.mT.astype(W.dtype), W.T), (A.conj() @ F).astype(W.dtype))
    own = (plain * F.conj().astype(W.dtype)).sum(-1, keepdims=True) * F.astype(W.dtype)
    return plain[:, None] + (PHASES - 1).astype(W.dtype)[:, None, None] * own[:, None]


def check_probabilities(design: Design, W: Array, checks: Array) -> Array:
    """The probability that each check circuit's input comes back."""
    inputs = jnp.asarray(input_bases(design), W.dtype)[checks[0], :, checks[1]]
    return abs2((inputs.conj() * times(inputs, W.T)).sum(-1))


@partial(jax.jit, static_argnums=(0, 3))
def begin(design: Design, visibility: Array, counts: Array, most_shots: int = 2**50) -> Record:
    """The first estimate: the top eigenvector of the Choi matrix's estimate, and then a fit."""
    d, dtype, shots = design.d, jnp.result_type(counts, 1j), counts.sum()
    amplitudes = partial(start_amplitudes, design)
    # Taking off the mean removes the bases' own unevenness. Both that and the shift below must
    # leave the top eigenvalue the largest in size, however few the shots.
    excess = counts - counts.mean(-1, keepdims=True) * jnp.minimum(shots / (4 * d * d), 1)

    def power(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        X = carry[0]
        Y = _slope(lambda X: (excess * abs2(amplitudes(X))).sum(), X) + X * (shots / d**3)
        Y /= jnp.linalg.norm(Y)
        return Y, abs2(Y - X).sum()

    def moving(count: Array, carry: tuple[Array, Array]) -> Array:
        return (count < _LEAST_POWERS) | (carry[1] > _SETTLED)

    generic = np.random.RandomState(0).standard_normal((d, 2 * d)).view(complex).astype(dtype)
    X = iterate(power, (jnp.asarray(generic), shots), moving, _MOST_POWERS)[0]
    V = orthonormalised(X.at[:, 1:].set(generic[:, 1:])) if design.copies else _polar_factor(X)

    variance = start_variance(design, shots, visibility)
    weights = Weights(PerEntry(0, 0), PerEntry(*(_START_STEP * x for x in variance)), variance)
    steps = _START_STEPS + jnp.log2(1 + shots / (100 * d * d)).astype(np.int32)
    most = _START_STEPS + math.ceil(math.log2(1 + most_shots / (100 * d * d)))
    G = _likeliest(lambda W: amplitudes(times(V, W)), counts, weights, visibility, 1, steps, most)
    V = orthonormalised(times(V, _exponential(G)))
    return Record(V, variance, visibility, _start_survival(design, abs2(amplitudes(V)), counts))


@partial(jax.jit, static_argnums=0)
def update(
    design: Design,
    last: Record,
    visibility: Array,
    round: Round,
    checks: Array,
    counts: Array,
    returns: Array,
) -> Record:
    """Take in a round's `counts`, and apart from them the number of `returns` among its checks."""
    d, weights = design.d, weigh(design, last.variance, round, visibility)
    amplitudes = partial(round_amplitudes, design)
    G = _likeliest(amplitudes, counts, weights, visibility, round.power, _STEPS, _STEPS)
    V = orthonormalised(times(last.V, _exponential(G / round.power)))

    # The checks stay out of the fit: noise that nobody declared would push G away from 0.
    unknown = jnp.where(checks[:2].any(), weights.after.rest, weights.after.column)
    # What the fit leaves unknown loses checks too, by an amount that is itself uncertain.
    error = jnp.minimum((d - 1) * unknown * round.power**2, 1)
    fitted = (checks[2] * check_probabilities(design, _exponential(G), checks)).sum()
    shots = jnp.maximum(round.checks, 1)
    ideal = 1 / d + (jnp.minimum(fitted / shots, 1) - 1 / d) * jnp.exp(-error * d / (d - 1))
    survival = Survival(round.power, ideal, returns / shots, check_weight(round.checks, error))
    return Record(V, weights.after, visibility, survival)


def _likeliest(
    amplitudes: Callable[[Array], Array],
    counts: Array,
    weights: Weights,
    visibility: Array,
    power: Any,
    steps: Any,
    most: int,
) -> Array:
    """The G of greatest posterior density, by Fisher scoring with the mean curvature."""
    d = counts.shape[-1]
    column = in_column(d)
    kept, size = (jnp.where(column, x.column, x.rest) for x in (weights.kept, weights.step))
    error = (d - 1) * weights.after.column * power**2
    shown, shots = visibility * jnp.exp(-_SMOOTHING * error), counts.sum(-1, keepdims=True)
    clear = jnp.minimum(shown, _CLEAREST)

    def log_likelihood(W: Array) -> Array:
        """Only its slope is right. That is 0 on average at the truth, however `clear` is cut."""
        ideal = abs2(amplitudes(W))
        residual = counts - shots * (shown * ideal + (1 - shown) / d)
        pull = lax.stop_gradient(residual / (clear * ideal + (1 - clear) / d))
        return visibility * (pull * ideal).sum()

    def step(_: Array, G: Array) -> Array:
        # A change in G acts all along the evolution; its middle stands for the whole.
        half = _exponential(G / 2)
        back = half.conj().T
        Q = times(times(back, _slope(log_likelihood, times(half, half))), back)
        G += _DAMPING * (size * 0.5j * (Q - Q.conj().T) - kept * G)
        return G * jnp.minimum(1, np.pi * d**0.5 / 2 / jnp.linalg.norm(G))

    start = jnp.zeros((d, d), jnp.result_type(counts, 1j))
    return iterate(step, start, lambda k, _: k < steps, most)


def _polar_factor(X: Array) -> Array:
    """The nearest unitary, by Newton and Schulz's iteration. X's singular values are at most 1."""
    return lax.fori_loop(
        0, _POLAR_STEPS, lambda _, X: 1.5 * X - times(X, times(X.conj().T, X)) / 2, X
    )


def _slope(function: Callable[[Array], Array], W: Array) -> Array:
    """The Z for which a small change X in W changes the function by Re tr(Z†X)."""
    return jax.grad(function)(W).conj()


def _exponential(G: Array) -> Array:
    """exp(−iG), as a Taylor series squared twice. Its error, ‖G‖⁵/30,000, is never felt."""
    X, one = -0.25j * G, jnp.eye(len(G), dtype=G.dtype)
    XX = times(X, X)
    root = one + X + times(XX, one / 2 + X / 6 + XX / 24)
    root = times(root, root)
    return times(root, root)


def _start_survival(design: Design, probabilities: Array, counts: Array) -> Survival:
    """The most visibility that the start's counts allow, as if checks had seen it.

    Their correlation with the fit is v + γ/v, with γ the fitted numbers for each useful shot.
    So even a dead device gives 2√γ, and too few shots give no sign at all.
    """
    d, shots = design.d, counts.sum()
    pattern = d * probabilities - 1
    useful = (counts.mean(-1, keepdims=True) * pattern**2).sum() + 1e-6
    correlation = (counts * pattern).sum() / useful
    gamma = (d - 1 if design.copies else (d * d - 1) / 2) / useful
    visibility = jnp.minimum(
        jnp.sqrt(jnp.maximum(correlation**2 - 4 * gamma, 0)) + 2.5 / useful**0.5, 1
    )
    # This is only a bound, so it counts as few checks, and as none if γ is large.
    weight = jnp.minimum(shots / START_SHOTS_PER_CHECK, MOST_WEIGHT)
    weight *= jnp.maximum(1 - 16 * gamma, 0)
    one = jnp.ones_like(weight)
    return Survival(one, one, 1 / d + (1 - 1 / d) * visibility, weight)
