"""The state from controlled U and U†, after van Apeldoorn, Cornelissen, Gilyén and Nannicini.

Their protocol (arXiv:2207.08800) is Jordan's gradient algorithm on x ↦ Re<x|ψ>. Each of ψ's 2d real
coordinates has a register of M points x in (−½, ½), and the oracle multiplies by
exp(2πi Re<x|ψ>/h), where h = `PERIOD`/M. The registers stay unentangled, so each does its own phase
estimation, on a randomly shifted grid of spacing h. A median over rounds removes the heavy tails.

The oracle is modelled: it is taken as ideal, and charged the queries of a polynomial that comes
within 1/M of it. The constants are ours.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betainc, jv, sici

from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._search import first_true
from jaxqse.baselines._method import ErrorSampler, Method, Prediction

MAX_DIMENSION = 2**16  # a shot takes a third of a second there
PERIOD = 4.0  # of a reading. Coordinates lie in [−1, 1], and the margin costs no queries
MIN_POINTS = 4
ROUNDS = (1, 3, 5)  # a median of five has a finite variance, and more cost more than they gain
_LONGEST_SUMMED = 1000.0  # past this time, a bound on the series overstates its degree by under 3 %


def schedule(d: int, n: int) -> tuple[int, int]:
    """The rounds and the points M that give a coordinate the least variance within n queries."""

    def most_points(rounds: int) -> int:
        guess = int(n / rounds / d**0.5)
        return first_true(lambda M: rounds * oracle_queries(d, M) > n, MIN_POINTS, 2 * n, guess) - 1

    if n < (least := oracle_queries(d, MIN_POINTS)):
        raise InputError(f"gradient needs at least {least:,} queries at d = {d}: one oracle call")
    choices = [(rounds, M) for rounds in ROUNDS if (M := most_points(rounds)) >= MIN_POINTS]
    return min(choices, key=lambda choice: median_variance(*choice))


def oracle_queries(d: int, M: int) -> int:
    """The calls to U or U† in one oracle call: one of each for every degree of the polynomial."""
    return 2 * jacobi_anger_degree(2 * math.pi * normalisation(d, M) * M / PERIOD, 1 / M)


def normalisation(d: int, M: int) -> float:
    """The ν of the block-encoding of Re<x|ψ>/ν, which must be at least ‖x‖.

    It is the longest x, or a length that by Hoeffding's inequality only 1/M² of the x exceed.
    """
    return math.sqrt(min(d / 2, d / 6 + math.sqrt(2 * d * math.log(M)) / 4))


def jacobi_anger_degree(time: float, error: float) -> int:
    """The degree K to which exp(i·time·y)'s Chebyshev series must go: 2 Σ_(k>K) |J_k| ≤ error."""

    def small_tail(k: int) -> bool:  # from order k on, by Kapteyn's inequality
        rate = math.acosh(k / time)
        return 2 * math.exp(-k * (rate - math.tanh(rate))) <= -error * math.expm1(-rate)

    start = math.floor(time) + 2
    degree = first_true(small_tail, start, 2 * start + 100, start) - 1
    if time > _LONGEST_SUMMED:
        return degree
    orders = np.arange(2 * degree - start + 10, start - 3, -1)
    tails = 2 * np.abs(jv(orders, time)).cumsum()
    return int(orders[tails <= error].min()) - 1


def median_variance(rounds: int, M: int) -> float:
    """The mean square of a median's error, where an error past 1 counts as 1."""
    h = PERIOD / M
    u = np.geomspace(1e-3, 1 / h, 2000)
    beyond = 0.5 - sici(2 * np.pi * u)[0] / np.pi + u * np.sinc(u) ** 2  # ∫ sinc² from u on
    majority = (rounds + 1) / 2
    tail = 2 * betainc(majority, majority, np.maximum(beyond, 0))
    return float(np.trapezoid(2 * u * tail, u)) * h**2


def draw_offsets(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Draw u with density sin²(πu)/(πu)², by rejection from min(1, 1/(πu)²).

    Taken modulo M, that is exactly phase estimation's error on a randomly shifted grid of M points.
    """

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, angles, accepted = state
        key, subkey = jax.random.split(key)
        # Under `vmap`, a flat draw compiles far faster.
        uniform = jax.random.uniform(subkey, (2 * math.prod(shape),), dtype)
        place, height = uniform.reshape(2, *shape)
        v = 4 * place - 2
        x = jnp.where(abs(v) <= 1, v, jnp.sign(v) / jnp.maximum(2 - abs(v), jnp.finfo(dtype).eps))
        good = height * jnp.minimum(x**2, 1) <= jnp.sin(x) ** 2
        return key, jnp.where(accepted, angles, x), accepted | good

    start = key, jnp.zeros(shape, dtype), jnp.zeros(shape, bool)
    return jax.lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1] / jnp.pi


def draw(d: int, rounds: int, key: Array, spacing: Array, shape: tuple[int, ...]) -> Array:
    """Draw the infidelity, each for a Haar-random state."""
    state_key, offset_key = jax.random.split(key)
    state = jax.random.normal(state_key, (math.prod(shape) * 2 * d,), spacing.dtype)
    state = state.reshape(*shape, 2 * d)
    state /= jnp.linalg.norm(state, axis=-1, keepdims=True)
    # Errors are kept apart from the state, so that float32 keeps the small ones.
    errors = spacing * draw_offsets(offset_key, (rounds, *state.shape), spacing.dtype)
    errors -= PERIOD * jnp.round((state + errors) / PERIOD)
    errors = jnp.clip(jnp.sort(errors, axis=0)[rounds // 2], -1 - state, 1 - state)
    psi, error = (jax.lax.complex(x[..., :d], x[..., d:]) for x in (state, errors))
    across = error - psi * (psi.conj() * error).sum(-1, keepdims=True)
    sine = jnp.linalg.norm(across, axis=-1) / jnp.linalg.norm(psi + error, axis=-1)
    return jnp.minimum(sine**2, 1)


def _predict(d: int, n: int) -> Prediction:
    if d > MAX_DIMENSION:
        raise LimitError(f"gradient draws every coordinate, so d must be at most {MAX_DIMENSION:,}")
    rounds, M = schedule(d, n)
    sampler = ErrorSampler(
        draw, (np.asarray(PERIOD / M),), static=(d, rounds), block=max(min(4096 // d, 256), 1),
        bytes_per_shot=200 * d * rounds, seconds_per_shot=1e-6 * d * rounds,
    )  # fmt: skip
    return Prediction(None, rounds * oracle_queries(d, M), lambda: sampler)


METHODS = {
    "gradient": Method(
        "gradient estimation with U†", "forward+inverse", state=_predict, in_all=False
    )
}
