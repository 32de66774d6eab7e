"""The probe file: JSON with a format name and version."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxqse._core._atomic import atomic_write
from jaxqse._core._errors import InputError, LimitError
from jaxqse._core._versioned import check_format
from jaxqse.inputs.files._json import PROBE_FORMAT as FORMAT
from jaxqse.probe._split import Split

VERSION = 1
MAX_BYTES = 400_000_000


def write_probe(path: str | os.PathLike[str], split: Split, f: np.ndarray) -> None:
    """Write the file. JSON's shortest round-trip decimals keep every bit."""
    record = {"format": FORMAT, "version": VERSION, **split._asdict()}
    record |= {"dtype": f.dtype.name, "coefficients": f.tolist()}
    with atomic_write(path) as file:
        file.write(json.dumps(record, allow_nan=False).encode() + b"\n")


def read_probe(path: str | os.PathLike[str]) -> tuple[Any, Any, Any, np.ndarray]:
    """Return the file's d, L, N and coefficients, for `Probe` to check."""
    if Path(path).stat().st_size > MAX_BYTES:
        raise LimitError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB")
    try:
        record = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is damaged, or is not JSON ({error})") from None
    check_format(record, FORMAT, VERSION)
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
