"""What a sweep needs of a user's unitary, state or circuit: its dimension, rank and amplitude."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxqse._core._checks import integer
from jaxqse._core._devices import best_precision
from jaxqse._core._errors import InputError
from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._load import read_source
from jaxqse.inputs._operators import as_projector

# Rounding noise in an amplitude of 0 would differ between machines, and so defeat a resume.
_LEAST_AMPLITUDE = 1e-14


def source_settings(
    source: Any, name: str | None, column: int | None, projector: Any, dims: list[int], task: str
) -> tuple[int, str, int | None, float | None]:
    """The dimension, the `source` cell, and for the amplitude task the rank and the amplitude."""
    with _double_precision():
        state, label, register = _state(source, name, column)
        if state.ndim != 1:
            raise InputError(f"source must be one state or unitary, got a batch {state.shape[:-1]}")
        d = integer("the source's dimension", len(state), 2)
        if dims not in ([], [d]):
            raise InputError(f"the source has dimension {d}, not {dims}; leave the dimensions out")
        if task == "state":
            return d, label, None, None
        if projector is None:
            raise InputError("the amplitude of a source needs good states (--good, or projector=)")
        P = np.asarray(as_projector("projector", projector, d, register))
    rank, good = (P.sum(), P * state) if P.ndim == 1 else (P.trace().real, P @ state)
    if not 0 < round(rank) < d:
        raise InputError(f"the good states must be some but not all of {d}, got {round(rank)}")
    amplitude = min(float(np.linalg.norm(good) / np.linalg.norm(state)), 1.0)
    return d, label, round(rank), amplitude if amplitude > _LEAST_AMPLITUDE else 0.0


@contextmanager
def _double_precision() -> Iterator[None]:
    """Amplitudes must not depend on the precision. A TPU lacks complex128, so use the CPU."""
    try:
        device, double = jax.local_devices(backend="cpu")[0], True
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device, double = jax.local_devices()[0], best_precision() == "float64"
    with jax.default_device(device), jax.enable_x64(double):
        yield


def _state(source: Any, name: str | None, column: int | None) -> tuple[np.ndarray, str, Any]:
    """The state, what the `source` cell calls it (one line, with no folder), and its qubits."""
    if isinstance(source, str | os.PathLike):
        file = read_source(source, name=name)
        state, register = file.state(column), file.register
        label = f"file:{os.path.basename(source)}" + ("" if name is None else f":{name}")
    else:
        vector, register = labelled_state("source", source, column)
        state, label = np.asarray(vector, np.complex128), "object"
    label += "" if column is None else f"[{column}]"
    return state, "".join(c if c.isprintable() else "?" for c in label).strip(), register
