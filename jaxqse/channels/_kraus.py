"""Noise channels as Kraus operators: three ready-made, and the check on a user's own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._checks import integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._tracing import constant, is_traced, known
from jaxqse.inputs._arrays import as_array
from jaxqse.inputs._defects import tolerance

_CHOI_ROUNDING = 1e-13  # of operators that come from a Choi matrix's eigenvectors


def depolarizing(d: int, strength: Any) -> Complex[Array, "k d d"]:
    """Kraus operators of ρ ↦ (1−p) ρ + p I/d, with p = `strength`; shape (d² + 1, d, d).

    Args:
        d: The dimension.
        strength: The probability p, from 0 to 1. It may be traced.

    Returns:
        The operators, stacked along the first axis.

    >>> qse.network.depolarizing(3, 0.01).shape
    (10, 3, 3)
    """
    d = integer("d", d, 2)
    p = _strength("depolarizing", strength, d * d + 1, d)
    i, k = np.arange(d), np.arange(d * d)
    stay, jump = ((1 - p) ** 0.5, (0, i, i)), ((p / d) ** 0.5, (1 + k, k // d, k % d))
    return _operators(d * d + 1, d, stay, jump)


def dephasing(d: int, strength: Any) -> Complex[Array, "k d d"]:
    """Kraus operators of ρ ↦ (1−p) ρ + p diag(ρ), with p = `strength`; shape (d + 1, d, d).

    Args:
        d: The dimension.
        strength: The probability p, from 0 to 1. It may be traced.

    Returns:
        The operators, stacked along the first axis.

    >>> qse.network.dephasing(2, 0.36)[0].real.tolist()
    [[0.8, 0.0], [0.0, 0.8]]
    """
    d = integer("d", d, 2)
    p, i = _strength("dephasing", strength, d + 1, d), np.arange(d)
    return _operators(d + 1, d, ((1 - p) ** 0.5, (0, i, i)), (p**0.5, (1 + i, i, i)))


def amplitude_damping(d: int, strength: Any) -> Complex[Array, "k d d"]:
    """Kraus operators for decay of each other basis state to the first; shape (d, d, d).

    `strength` is the probability of decay, the same from every level.

    Args:
        d: The dimension.
        strength: The probability p, from 0 to 1. It may be traced.

    Returns:
        The operators, stacked along the first axis.

    >>> qse.network.amplitude_damping(2, 0.36).real.tolist()
    [[[1.0, 0.0], [0.0, 0.8]], [[0.0, 0.6], [0.0, 0.0]]]
    """
    d = integer("d", d, 2)
    p, i = _strength("amplitude_damping", strength, d, d), np.arange(1, d)
    ground = (np.ones((), p.dtype), (0, 0, 0))
    return _operators(d, d, ground, ((1 - p) ** 0.5, (0, i, i)), (p**0.5, (i, 0, i)))


def weighted_operators(name: str, d: int, p: Array) -> tuple[Array, Array]:
    """The K_k and w_k of a named channel ρ ↦ Σ w_k K_k ρ K_k†, with no square root of p."""
    first = jnp.eye(d, dtype=p.dtype)
    if name == "amplitude_damping":
        jumps, weight = amplitude_damping(d, 1.0)[1:], jnp.ones_like(p)
        first *= jnp.where(np.arange(d) > 0, _coherence(p), 1)
    else:
        jumps = (depolarizing if name == "depolarizing" else dephasing)(d, 1.0)[1:]
        # Their parts along the identity join the first operator, so that jumps are rarer.
        traces = jnp.trace(jumps, axis1=1, axis2=2).real / d
        jumps, weight = jumps - traces[:, None, None] * first, 1 - p + p * (traces**2).sum()
    return jnp.append(first[None], jumps, 0), jnp.append(weight, jnp.full(len(jumps), p))


@jax.custom_jvp
def _coherence(p: Array) -> Array:
    """√(1−p), the part of a coherence that amplitude damping leaves."""
    return jnp.sqrt(1 - p)


@_coherence.defjvp
def _coherence_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    message = "amplitude damping has no derivative at strength 1; take it just below 1"
    coherence = eqx.error_if(_coherence(*primals), primals[0] >= 1, message)
    return coherence, -tangents[0] / (2 * coherence)


def as_strength(strength: Any) -> Any:
    """Return a probability as a floating scalar, in NumPy unless it is traced."""
    p = known(strength)
    if p.ndim or p.dtype.kind not in "fiu":
        raise InputTypeError(f"strength must be one real number, got {p.dtype} of shape {p.shape}")
    if not 0 <= known(p, 0) <= 1:
        raise InputError(f"strength is a probability, so it must lie in [0, 1]; got {p}")
    return (p if p.dtype == np.float32 else p.astype(float))[()]


def _strength(name: str, strength: Any, count: int, d: int) -> Any:
    """The strength, once it is known that `count` operators can be written out for it."""
    p = as_strength(strength)
    if is_traced(p) and (value := p.to_concrete_value()) is not None and float(value) in (0, 1):
        raise InputError(
            f"Kraus operators hold √p and √(1−p), so have no derivative at p = {float(value):g}; "
            f"differentiate through Channel.{name}({d}, p)"
        )
    remedy = "use a smaller d, or Channel.depolarizing"
    if name == "depolarizing":
        remedy = f"use Channel.depolarizing({d}, p), which writes out no operator"
    require_memory(48 * count * d * d, f"a channel of {count:,} Kraus operators", remedy)
    return p


def _operators(count: int, d: int, *entries: tuple[Any, tuple[Any, Any, Any]]) -> Array:
    """Operators that are zero but for `entries`: each a value, and its (operator, row, column)s.

    Only arithmetic touches the values, so NumPy's stay in NumPy, and nothing compiles for them.
    """
    operators: Any = 0j
    for value, places in entries:
        mask = np.zeros((count, d, d), bool)
        mask[places] = True
        operators = operators + value * mask
    return constant(operators)


def as_kraus(kraus: Any, d: int | None, name: str = "kraus") -> Any:
    """Return Kraus operators of shape (k, d, d), in NumPy unless they are traced."""
    K = as_array(name, kraus)
    d = d or max([*K.shape[-1:], 2])
    if K.ndim != 3 or K.shape[1:] != (d, d) or not len(K):
        raise InputError(
            f"{name} must have shape (k, {d}, {d}) with k ≥ 1, got {K.shape}; "
            "stack the operators along a first axis, even if there is only one"
        )
    return K


def trace_preserving(name: str, K: np.ndarray) -> np.ndarray:
    """Refuse operators unless Σ K†K = I to rounding, and return them with the rounding removed."""
    d = K.shape[-1]
    stacked = K.reshape(-1, d).astype(np.complex128)
    with np.errstate(all="ignore"):
        excess = stacked.conj().T @ stacked - np.eye(d)
    if not (defect := np.abs(excess).max()) <= tolerance(K):
        raise InputError(
            f"{name} does not preserve the trace: an entry of Σ K†K − I is {defect:.3g} in size, "
            f"above the tolerance of {tolerance(K):g}; add or rescale an operator"
        )
    # A defect within the tolerance would still grow n-fold, so take it out.
    return (stacked - stacked @ excess / 2).reshape(K.shape).astype(K.dtype)


def strength_if_depolarizing(K: np.ndarray) -> float | None:
    """The p for which the channel is depolarizing to rounding, or None if there is none."""
    d, rounding = K.shape[-1], max(16 * np.finfo(K.dtype).eps, _CHOI_ROUNDING)
    K = K.astype(np.complex128)
    # Two linear maps that agree on a generic matrix are equal, and this spares a d² × d² array.
    generic = np.exp(2j * np.pi * np.random.default_rng(0).random((d, d)))
    image = np.tensordot(K @ generic, K.conj(), axes=([0, 2], [0, 2]))
    traceless = K - np.trace(K, axis1=1, axis2=2)[:, None, None] * np.eye(d) / d
    p = float(np.square(np.abs(traceless)).sum() * d / (d * d - 1))
    p = min(p, 1.0)
    expected = (1 - p) * generic + p * np.trace(generic) * np.eye(d) / d
    return p if np.abs(image - expected).max() <= rounding * np.sqrt(d) else None
