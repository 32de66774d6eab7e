"""Arrays from files, whose digits may have been rounded: moved to the nearest exact one."""

import math
import warnings

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.inputs.arrays import _defects

# Distances below this are the rounding of double precision, and are left alone.
_EXACT = 1e-12


def nearest_state(label: str, vector: np.ndarray) -> np.ndarray:
    """Return the vector divided by its norm."""
    length = _defects.norm(vector)
    if length == 0:
        raise InputError(f"{label} holds the zero vector, which is no state")
    fault = f"is not a unit vector (its {len(vector)} entries have norm {length:.6g})"
    if abs(length - 1) <= _EXACT:
        return vector
    _judge(label, fault, abs(length - 1), len(vector), "normalised state")
    return vector / length


def nearest_unitary(label: str, matrix: np.ndarray) -> np.ndarray:
    """Return the unitary factor of the polar decomposition, which is nearest in every norm."""
    if _defects.sketched_defect(matrix) <= _EXACT:
        return matrix
    _defects.refuse_density_matrix(label, matrix)
    left, values, right = np.linalg.svd(matrix)
    _judge(label, "is not unitary", np.abs(values - 1).max(), len(matrix), "nearest unitary")
    return left @ right


def nearest_projector(label: str, matrix: np.ndarray) -> np.ndarray:
    """Return the projector on the eigenvectors of (P + P†)/2 whose eigenvalues exceed 1/2."""
    values, vectors = np.linalg.eigh(matrix / 2 + matrix.conj().T / 2)
    kept = vectors[:, values > 0.5]
    projector = kept @ kept.conj().T
    distance = float(np.linalg.norm(matrix - projector, 2))
    if distance <= _EXACT:
        return matrix
    _judge(label, "is not a projector", distance, len(matrix), "nearest projector")
    return projector


def _judge(label: str, fault: str, distance: float, d: int, nearest: str) -> None:
    # The largest distance that is repaired. Rounding to 3 decimals moves by about 0.0006 √d.
    threshold = min(max(0.01, 0.001 * math.sqrt(d)), 0.05)
    if not distance <= threshold:
        raise InputError(
            f"{label} {fault}: its distance from the {nearest} is {distance:.3g}, past the "
            f"threshold of {threshold:.2g} for rounding; check its entries and its scale"
        )
    warnings.warn(
        f"{label} {fault}; took the {nearest}, at a distance of {distance:.2g}", stacklevel=5
    )
