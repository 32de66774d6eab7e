"""The .npz file of an experiment's shots: its one writer, and the reader of every version.

Version 1 holds noiseless shots. Version 2 holds the same arrays and adds a channel with its noisy
shots. A file without noise is written as version 1.
"""

import os
import re
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np

from jaxqse._core._atomic import atomic_write
from jaxqse._core._errors import InputError, explained
from jaxqse._core._memory import require_memory
from jaxqse.channels._channel import Channel, as_channel
from jaxqse.experiments._run import Run
from jaxqse.inputs.files._binary import StoredArray, stored_arrays
from jaxqse.probe._probe import Probe

FORMAT_VERSION = 2
NOISY = "noisy_"  # before the name of each array of the noisy shots

_OUR_ARRAYS = re.compile(
    rf"({NOISY})?(format_version|d|queries|L|N|seed|confidence|radius|coefficients|truth|states"
    "|infidelities|amplitudes|probabilities|intervals|channel|strength|conclusive)"
)
_NORM_TOLERANCE = 1e-4  # far above float32's rounding; a larger defect is taken for damage
_KINDS = {"iu": "whole numbers", "f": "real numbers", "fc": "numbers", "b": "booleans", "U": "text"}


class SavedShots(NamedTuple):
    """A file's shots, which are the noisy ones if it has any."""

    states: np.ndarray  # (shots, d)
    conclusive: np.ndarray  # (shots,); the other shots hold a blind guess
    probe: Probe
    noise: Channel | None
    truth: np.ndarray | None


def write_shots(path: str | os.PathLike[str], noiseless: Run, noisy: Run | None = None) -> None:
    """Write the probe, the settings, the truth and the shots atomically, with any noisy shots."""
    summary, request = noiseless.summary, noiseless.request
    entries = {name: summary[name] for name in ("d", "queries", "L", "N")}
    entries["coefficients"] = request.probe.coefficients
    entries |= {name: summary[name] for name in ("confidence", "radius", "seed")}
    entries |= noiseless.arrays | {"truth": request.truth}
    if noisy is not None and noisy.arrays:
        entries |= {name: noisy.summary[name] for name in ("channel", "strength")}
        entries |= {NOISY + name: value for name, value in noisy.arrays.items()}
        if "radius" in noisy.summary:
            entries[NOISY + "radius"] = noisy.summary["radius"]
    with atomic_write(path) as file:
        np.savez(file, format_version=FORMAT_VERSION if "channel" in entries else 1, **entries)


def read_shots(path: str | os.PathLike[str]) -> SavedShots:
    """Read and check a file of any version. Nothing in it is ever unpickled."""
    with open(path, "rb") as file, explained(f"cannot read the shots in {os.fspath(path)}"):
        return _shots_of(stored_arrays("it", file))


def is_shots(path: str | os.PathLike[str]) -> bool:
    """Whether a file holds saved shots, and no array that a user has added."""
    with open(path, "rb") as file, suppress(InputError):
        names = stored_arrays("it", file).keys()
        return {"format_version", "states"} <= names and all(map(_OUR_ARRAYS.fullmatch, names))
    return False


def _shots_of(archive: dict[str, StoredArray]) -> SavedShots:
    if "format_version" not in archive:
        raise InputError(
            "it has no format_version, so it does not hold saved shots; write them with "
            "`jaxqse estimate --out`"
        )
    version = int(_array(archive, "format_version", "iu"))
    if version > FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, and this jaxqse reads up to {FORMAT_VERSION}; "
            "upgrade jaxqse"
        )
    if version < 1:
        raise InputError(f"it is damaged: there is no format version {version}")
    d, L, N = (int(_array(archive, name, "iu")) for name in "dLN")
    f = _unit_vectors(archive, "coefficients", "f", (L + 1,))
    probe = Probe(d, L, N, f)
    truth = _unit_vectors(archive, "truth", "fc", (d,)) if "truth" in archive else None
    if version == 1:
        states = _unit_vectors(archive, "states", "fc", (None, d))
        return SavedShots(states, np.ones(len(states), bool), probe, None, truth)

    name, strength = str(_array(archive, "channel", "U")), float(_array(archive, "strength", "f"))
    noise = as_channel("its channel", f"{name}:{strength!r}", d)
    states = _unit_vectors(archive, NOISY + "states", "fc", (None, d))
    conclusive = _array(archive, NOISY + "conclusive", "b", (len(states),))
    return SavedShots(states, conclusive, probe, noise, truth)


def _array(
    archive: dict[str, StoredArray], name: str, kinds: str, shape: tuple[int | None, ...] = ()
) -> np.ndarray:
    """One array, of one of NumPy's dtype `kinds`. None in `shape` is the number of shots."""
    if (stored := archive.get(name)) is None:
        raise InputError(f"it is damaged: it has no array {name!r}")
    stored.refuse_pickle()
    if stored.dtype.kind not in kinds:
        raise InputError(f"it is damaged: {name!r} holds {stored.dtype}, not {_KINDS[kinds]}")
    fits = len(stored.shape) == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, stored.shape, strict=True)
    )
    if not fits:
        expected = str(shape).replace("None", "shots")
        raise InputError(f"it is damaged: {name!r} has shape {stored.shape}, not {expected}")
    size = prod(stored.shape) * stored.dtype.itemsize
    require_memory(3 * size, f"its array {name!r}", "save fewer shots to a file")
    return stored.read().astype(stored.dtype.newbyteorder("="), copy=False)


def _unit_vectors(
    archive: dict[str, StoredArray], name: str, kinds: str, shape: tuple[int | None, ...]
) -> np.ndarray:
    array = _array(archive, name, kinds, shape)
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(array, axis=-1).ravel()
    wrong = ~(np.abs(norms - 1) <= _NORM_TOLERANCE)  # NaN is wrong too
    if wrong.any():
        raise InputError(f"it is damaged: {name!r} holds a vector of norm {norms[wrong][0]:.6g}")
    return array
