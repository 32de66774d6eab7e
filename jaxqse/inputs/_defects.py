"""How far an array is from a unitary, a state or a projector, and the refusal that says so.

The `check_` functions work in NumPy. The `is_` functions check an array on its own devices, so that
only the verdict reaches the host; if one fails, NumPy finds the cause and words the refusal.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._arithmetic import abs2
from jaxqse._core._errors import InputError
from jaxqse._core._placement import shardable
from jaxqse._core._tracing import unless_traced

# Both are well above the rounding of a long product of gates, and below that of typed digits.
SINGLE_TOLERANCE = 1e-4
DOUBLE_TOLERANCE = 1e-5
SMALL_D = 4  # a batched product of such small matrices is mostly overhead
_SKETCH_FROM = 256  # from this d on, U†U costs much more than a few test vectors
# What rounding to three decimals may do to a density matrix: to ρ − ρ†, and to its spectrum.
ROUNDED_ASYMMETRY, _ROUNDED_SPECTRUM = 0.002, 0.02

Check = Callable[[jax.Array, float], jax.Array]


def tolerance(array: Any) -> float:
    """How far an entry of U†U − I, or of a like defect, may be from 0.

    Double precision that holds only single-precision values counts as single.
    """
    with np.errstate(over="ignore"):
        single = np.array_equal(array, array.astype(np.complex64))
    return SINGLE_TOLERANCE if single else DOUBLE_TOLERANCE


def within_tolerance(defect: float, array: Any) -> bool:
    """Whether `defect` is only rounding. The array is read only where its precision decides."""
    return defect <= DOUBLE_TOLERANCE or (defect <= SINGLE_TOLERANCE and defect <= tolerance(array))


def _gram_defects(U: np.ndarray) -> np.ndarray:
    """The largest entry of |U†U − I|, for each matrix of a (..., d, d) array."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = U.conj().swapaxes(-1, -2) @ U
        np.einsum("...ii->...i", gram)[...] -= 1
        return np.nan_to_num(np.abs(gram).max(axis=(-1, -2)), nan=np.inf, posinf=np.inf)


def sketched_defect(U: Any) -> float:
    """The largest entry of |(U†U − I) X| for 8 fixed Gaussian columns X, in O(d²) or O(nonzeros).

    An entry of U†U − I that is ten times this figure has a chance below 1e-16.
    """
    X = np.random.default_rng(0).standard_normal((U.shape[-1], 16)).view(complex).astype(U.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.abs((U.T @ (U @ X).conj()).conj() - X).max())


def norm(vector: np.ndarray) -> float:
    """The Euclidean norm, summed in float64 and free of overflow."""
    parts = np.ascontiguousarray(vector, complex).view(np.float64)
    largest = float(np.abs(parts).max(initial=0))
    return largest * float(np.linalg.norm(parts / largest)) if 0 < largest < np.inf else largest


def refuse_density_matrix(name: str, matrix: np.ndarray) -> None:
    """Raise if a matrix that is not unitary is Hermitian and positive, with trace 1."""
    if max(np.abs(matrix).max() - 1, abs(np.trace(matrix) - 1)) > _ROUNDED_SPECTRUM:
        return
    hermitian = np.abs(matrix - matrix.conj().T).max() < ROUNDED_ASYMMETRY
    if hermitian and np.linalg.eigvalsh(matrix)[0] > -_ROUNDED_SPECTRUM:
        raise density_matrix_error(name)


def density_matrix_error(name: str) -> InputError:
    """The refusal of a density matrix."""
    return InputError(
        f"{name} is a density matrix, not unitary; give the unitary that prepares the state or, "
        "for a pure state, its state vector"
    )


@unless_traced
def check_finite(name: str, array: np.ndarray) -> None:
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite: it holds NaN or infinity")


@unless_traced
def check_unit(name: str, vector: np.ndarray) -> None:
    """Raise unless a finite vector has norm 1 up to rounding."""
    length = norm(vector)
    if length == 0:
        raise InputError(f"{name} is the zero vector, which is no state; give a unit vector")
    if not within_tolerance(abs(length - 1), vector):
        raise InputError(
            f"{name} is not a unit vector: its norm is {length:.6g}; divide it by its norm"
        )


def check_unit_rows(name: str, rows: np.ndarray) -> None:
    """Raise unless every vector along the last axis has norm 1 up to rounding."""
    with np.errstate(over="ignore"):
        norms = np.linalg.norm(rows.astype(complex, copy=False), axis=-1)
    if norms.size and not within_tolerance(np.abs(norms - 1).max(), rows):
        worst = norms.flat[np.abs(norms - 1).argmax()]
        raise InputError(
            f"{name} holds a vector of norm {worst:.6g}, which is no state; divide each by its norm"
        )


@unless_traced
def check_unitary(name: str, U: np.ndarray) -> None:
    """Raise unless every matrix of a finite (..., d, d) array is unitary up to rounding."""
    large = U.ndim == 2 and len(U) >= _SKETCH_FROM
    if not U.size or (large and sketched_defect(U) <= DOUBLE_TOLERANCE / 10):
        return
    defects = _gram_defects(U)
    index = np.unravel_index(defects.argmax(), defects.shape)
    if within_tolerance(defects[index], U):
        return
    name += f"[{', '.join(map(str, index))}]" if index else ""
    refuse_density_matrix(name, U[index])
    # In the spectral norm, the distance to the nearest unitary is max |σ − 1|.
    distance = np.abs(np.linalg.svd(U[index].astype(complex), compute_uv=False) - 1).max()
    raise InputError(
        f"{name} is not unitary: its distance from the nearest unitary is "
        f"{distance:.3g}, and U†U − I has an entry of {defects[index]:.3g} "
        f"(the tolerance is {tolerance(U):g}); if that is rounding, use scipy.linalg.polar(U)[0]"
    )


def plainly_unitary(U: np.ndarray) -> bool:
    """The quickest check of a few small matrices. Those that fail may still be within tolerance."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = np.einsum("...ki,...kj->...ij", U.conj(), U)
        return bool(np.abs(gram - np.eye(U.shape[-1])).max() <= DOUBLE_TOLERANCE)


def check_hermitian(name: str, matrix: Any, what: str) -> None:
    """Raise unless a dense or CSR matrix is Hermitian to rounding, beside its largest entry."""
    scale = abs(matrix).max() or 1.0
    defect = float(abs(matrix / scale - matrix.conj().T / scale).max())
    if not within_tolerance(defect, matrix if isinstance(matrix, np.ndarray) else matrix.data):
        raise InputError(
            f"{name} is not {what}: it differs from its conjugate transpose by "
            f"{defect * scale:.3g} in an entry; give a Hermitian matrix"
        )


@unless_traced
def check_projector(name: str, P: np.ndarray) -> None:
    """Raise unless P = P† = P² up to rounding."""
    check_hermitian(name, P, "an orthogonal projector")
    with np.errstate(over="ignore", invalid="ignore"):
        defect = float(np.nan_to_num(np.abs(P @ P - P).max(), nan=np.inf))
    if not within_tolerance(defect, P):
        raise InputError(
            f"{name} is not a projector: P² − P has an entry of {defect:.3g} (the tolerance is "
            f"{tolerance(P):g}); give Q @ Q† for orthonormal columns Q, or a boolean mask"
        )


def is_numeric(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool


def _complex_type(array: Any) -> type:
    """Single precision only for numbers that came in it."""
    single = array.dtype in (np.float32, np.complex64, np.float16, jnp.bfloat16)
    return np.complex64 if single else np.complex128


def as_complex(name: str, array: Any) -> Any:
    """Return what `as_numbers` gives as finite complex numbers."""
    check_finite(name, array)
    return array.astype(_complex_type(array), copy=False)


@unless_traced
def checked_on_device(value: Any, check: Check) -> jax.Array | None:
    """`value` as a complex JAX array, if it holds numbers and passes the check."""
    if not is_numeric(value):
        return None
    single = _complex_type(value) is np.complex64
    dtype = jax.dtypes.canonicalize_dtype(_complex_type(value))
    with jax.ensure_compile_time_eval():
        array = shardable(jnp.asarray(value)).astype(dtype)
        if check(array, SINGLE_TOLERANCE if single else DOUBLE_TOLERANCE):
            return array
        # Double precision that holds only single-precision values counts as single.
        widened = dtype == np.complex128 and (array.astype(np.complex64) == array).all()
        return array if widened and check(array, SINGLE_TOLERANCE) else None


@jax.jit
def is_unitary(U: jax.Array, limit: float) -> jax.Array:
    """Whether every entry of U†U − I is within the limit, for each matrix of a batch."""
    d = U.shape[-1]
    if d > SMALL_D:
        gram = jnp.einsum("...ki,...kj->...ij", U.conj(), U, precision="highest")
        return _within(gram - jnp.eye(d, dtype=U.dtype), limit).all()
    # Entry by entry, and only the lower triangle, XLA makes one pass over the batch.
    sound = jnp.ones((), bool)
    for i, j in zip(*np.tril_indices(d), strict=True):
        entry = sum(U[..., k, i].conj() * U[..., k, j] for k in range(d))
        sound &= _within(entry - int(i == j), limit)
    return sound.all()


@jax.jit
def is_unit(vectors: jax.Array, limit: float) -> jax.Array:
    """Whether every norm along the last axis is 1."""
    return (abs(jnp.linalg.norm(vectors, axis=-1) - 1) <= limit).all()


@jax.jit
def is_finite(array: jax.Array, limit: float) -> jax.Array:
    """Whether no entry is NaN or infinite."""
    return jnp.isfinite(array).all()


@jax.jit
def is_hermitian(operator: jax.Array, limit: float) -> jax.Array:
    """Whether a matrix, or a diagonal, is Hermitian, relative to its largest entry."""
    scale = abs(operator).max()
    return jnp.isfinite(scale) & (abs(operator - operator.conj().T) <= limit * scale).all()


@jax.jit
def is_projector(P: jax.Array, limit: float) -> jax.Array:
    """Whether P = P† = P², or a diagonal holds only 0 and 1."""
    if P.ndim == 1:
        return ((P == 0) | (P == 1)).all()
    square = jnp.matmul(P, P, precision="highest")
    return is_hermitian(P, limit) & _within(square - P, limit).all()


def _within(error: Any, limit: float) -> jax.Array:
    return abs2(error) <= limit**2
