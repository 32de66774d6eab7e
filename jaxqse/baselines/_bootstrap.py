"""All of U from forward queries, after Haah, Kothari, O'Donnell and Tang (arXiv:2302.14066).

With V the estimate so far, a round raises the residual E = UV† to a power p, estimates Eᵖ from
copies of its columns, and corrects V by the p-th root. The power about doubles each round. Only the
copies' measurement is drawn from its law; the rest is done on matrices. The constants are ours.

A matrix near the identity is held as its `excess`, E − I, so that float32 keeps the small errors.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._search import first_true
from jaxqse.baselines._method import ErrorSampler, Method, Prediction
from jaxqse.irreps._kernels import unit

MAX_DIMENSION = 256  # a round of one shot takes about 0.1 s there
MAX_ROUNDS = 48
# A column gets d·_COPIES + _SAFETY·(rounds still to come + 1) copies. Fewer leave queries for
# higher powers, until a round takes a wrong root, which costs the more the earlier it comes.
# They are a compromise among the best pairs of a grid search at each d from 2 to 64.
_COPIES, _SAFETY = 1.0, 4.0
_POWER_ITERATIONS = 8  # for a singular vector of a matrix that is nearly of rank one


def schedule(d: int, n: int) -> tuple[list[int], list[int]]:
    """Each round's power, and its copies of each of 2d columns, within n queries.

    The last power is as high as n allows. Each earlier one is half of the next, rounded up: a step
    of more than double would take wrong roots.
    """

    def rounds(top: int) -> tuple[list[int], list[int]]:
        later = range((top - 1).bit_length() + 1)[::-1]
        copies = [math.ceil(d * _COPIES + _SAFETY * (k + 1)) for k in later]
        return [-(-top // 2**k) for k in later], copies

    too_high = first_true(lambda top: queries_of(d, *rounds(top)) > n, 2, 2 ** (MAX_ROUNDS - 1), 2)
    powers, copies = rounds(too_high - 1)
    copies[-1] += (n - queries_of(d, powers, copies)) // (2 * d * powers[-1])
    return powers, copies


def queries_of(d: int, powers: list[int], copies: list[int]) -> int:
    """A copy of a column of Eᵖ takes p queries, and a round estimates 2d columns."""
    return 2 * d * sum(power * count for power, count in zip(powers, copies, strict=True))


def parameters_of(powers: list[int], copies: list[int]) -> tuple[np.ndarray, ...]:
    """What `learn_unitary` takes: the rounds, and arrays of one length for every schedule."""
    table = np.zeros((3, MAX_ROUNDS))
    table[:, : len(powers)] = powers, [power % 2 for power in powers], copies
    return np.asarray(len(powers), np.int32), *table


def learn_unitary(
    key: Array, U: Array, rounds: Array, powers: Array, odd: Array, copies: Array
) -> Array:
    """The excess UV† − I of the final estimate V of one U, up to a global phase."""
    identity = jnp.eye(len(U), dtype=U.dtype)

    def one_round(j: Array, excess: Array) -> Array:
        def next_power(i: Array, raised: Array) -> Array:  # twice the last, less one if it is odd
            return _times(_times(raised, raised), odd[i] * excess.conj().T)

        W = identity + jax.lax.fori_loop(1, j + 1, next_power, excess)
        estimate = estimate_unitary(jax.random.fold_in(key, j), W, copies[j])
        return _tidy(_times(excess, _inverse_root(estimate, powers[j])))

    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, rounds, one_round, U - identity)


def estimate_unitary(key: Array, W: Array, copies: Array) -> Array:
    """W up to a global phase, from copies of each column of W and of WF, for the Fourier matrix F.

    The two estimates A and B have unknown phases on their columns. Entry by entry, (A†B)/F is
    nearly the outer product of those phases, so its leading singular vectors undo them.
    """
    d = len(W)
    F = jnp.asarray(np.fft.fft(np.eye(d), norm="ortho"), W.dtype)
    A, B = jnp.split(measure_columns(key, jnp.hstack([W, W @ F]), copies), 2, axis=1)
    outer = A.conj().T @ B / (d * F)

    def iterate(_: Array, left: Array) -> Array:
        left = outer @ (left.conj() @ outer).conj()
        return left / jnp.linalg.norm(left)

    left = jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, outer[:, 0])
    right = (left.conj() @ outer).conj()
    return _polar_factor(A * unit(left) + B * unit(right) @ F.conj().T)


def measure_columns(key: Array, columns: Array, copies: Array) -> Array:
    """The best collective measurement on copies of each column: s ~ Beta(d − 1, copies + 1).

    For that law −log(1 − s) = Σ_(0<i<d) E_i/(copies + i), with exponential E_i. Unlike a gamma
    variate this needs no rejection loop.
    """
    noise, other = _normals(key, (2, *columns.shape), columns.dtype)
    rates = copies + jnp.arange(1, len(columns), dtype=columns.real.dtype)[:, None]
    decay = (jnp.abs(other[1:]) ** 2 / 2 / rates).sum(0)
    along = (columns.conj() * noise).sum(0)
    across = noise - columns * along
    across *= jnp.sqrt(-jnp.expm1(-decay)) / jnp.linalg.norm(across, axis=0)
    # The noise's own component along the column supplies the estimate's random phase.
    return columns * jnp.exp(-decay / 2) * unit(along) + across


def _polar_factor(matrix: Array) -> Array:
    u, _, vh = jnp.linalg.svd(matrix)
    return jnp.matmul(u, vh, precision="highest")


def _normals(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Standard normal real and imaginary parts. Under `vmap`, a flat draw compiles far faster."""
    parts = jax.random.normal(key, (2 * math.prod(shape),), jnp.finfo(dtype).dtype)
    return jax.lax.complex(*parts.reshape(2, *shape))


def _inverse_root(W: Array, power: Array) -> Array:
    """The excess of W^(−1/power), for the root nearest I once W's global phase is removed."""
    identity = jnp.eye(len(W), dtype=W.dtype)
    W = W * unit(jnp.trace(W)).conj()
    # Cayley's transform is Hermitian, with an eigenvalue tan(φ/2) for each eigenphase φ of W.
    tangents, vectors = jnp.linalg.eigh(1j * jnp.linalg.solve(identity + W, identity - W))
    return vectors * jnp.expm1(-2j * jnp.arctan(tangents) / power) @ vectors.conj().T


def _tidy(excess: Array) -> Array:
    """Remove the global phase, and rounding's departure from unitarity, which powers amplify."""
    turn = jnp.expm1(-1j * jnp.angle(1 + jnp.trace(excess) / len(excess)))
    excess = excess + turn * (excess + jnp.eye(len(excess), dtype=excess.dtype))
    return _times(excess, -_times(excess.conj().T, excess) / 2)


def _times(first: Array, second: Array) -> Array:
    """The excess of a product, from those of its factors."""
    return first + second + first @ second


def draw(
    d: int, key: Array, rounds: Array, powers: Array, odd: Array, copies: Array,
    shape: tuple[int, ...],
) -> Array:  # fmt: skip
    """Draw the infidelity of the last column, each for a Haar-random U."""

    def shot(keys: Array) -> Array:
        U = _polar_factor(_normals(keys[0], (d, d), jnp.result_type(copies, 1j)))  # Haar-random
        state = U[:, -1]
        moved = (learn_unitary(keys[1], U, rounds, powers, odd, copies) * state).sum(1)
        across = moved - state * (state.conj() * moved).sum()
        return jnp.minimum(jnp.linalg.norm(across) ** 2, 1)

    return jax.vmap(shot)(jax.random.split(key, 2 * math.prod(shape)).reshape(-1, 2)).reshape(shape)


def _predict(d: int, n: int) -> Prediction:
    if d > MAX_DIMENSION:
        raise LimitError(f"bootstrap runs on d × d matrices, so d must be at most {MAX_DIMENSION}")
    if n < 2 * d * d:  # with fewer, a column's estimate is mostly noise
        raise InputError(
            f"bootstrap needs at least {2 * d * d:,} queries at d = {d}: d copies of 2d columns"
        )
    powers, copies = schedule(d, n)
    sampler = ErrorSampler(
        draw, parameters_of(powers, copies), static=(d,), block=max(min(1024 // d**2, 64), 1),
        bytes_per_shot=400 * d * d + 1000,
        seconds_per_shot=len(powers) * (1e-5 + 6e-7 * d**2 + 3e-9 * d**3),
    )  # fmt: skip
    return Prediction(None, queries_of(d, powers, copies), lambda: sampler)


METHODS = {
    "bootstrap": Method(
        "all of U by bootstrapping, one column kept", "forward", state=_predict, in_all=False
    )
}
