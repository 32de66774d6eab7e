"""The probe file: JSON with a format name and version."""

import os
from typing import Any

import numpy as np

from jaxqse._core._atomic import atomic_write
from jaxqse._core._errors import InputError
from jaxqse.inputs.files._json import PROBE_FORMAT as FORMAT
from jaxqse.inputs.files._records import read_versioned, versioned_text
from jaxqse.probe._split import Split

VERSION = 1


def write_probe(path: str | os.PathLike[str], split: Split, f: np.ndarray) -> None:
    """Write the file, atomically."""
    body = {**split._asdict(), "dtype": f.dtype.name, "coefficients": f.tolist()}
    with atomic_write(path) as file:
        file.write(versioned_text(FORMAT, VERSION, body).encode())


def read_probe(path: str | os.PathLike[str]) -> tuple[Any, Any, Any, np.ndarray]:
    """Return the file's d, L, N and coefficients, for `Probe` to check."""
    record = read_versioned(path, FORMAT, VERSION)
    for field in ("d", "L", "N", "dtype", "coefficients"):
        if field not in record:
            raise InputError(f'it is damaged: "{field}" is missing')
    values, dtype = record["coefficients"], record["dtype"]
    if dtype not in ("float32", "float64"):
        raise InputError(f'it is damaged: "dtype" is {dtype!r}, not "float32" or "float64"')
    if not isinstance(values, list) or not all(
        type(x) in (int, float) and abs(x) <= 2 for x in values
    ):
        raise InputError('it is damaged: "coefficients" is not a unit vector of real numbers')
    f = np.array(values, dtype)
    # `save` writes unit vectors, so another norm means that a digit was changed or lost.
    norm = np.linalg.norm(f.astype(np.float64))
    if abs(norm - 1) > 1e-5:
        raise InputError(f'it is damaged: "coefficients" has norm {norm:.6g}, not 1')
    return record["d"], record["L"], record["N"], f
