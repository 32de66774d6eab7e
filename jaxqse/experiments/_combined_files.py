"""Runs from several files into one estimate, once the files are known to belong together."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxqse._core._errors import InputError
from jaxqse.channels._channel import as_channel
from jaxqse.circuits._description import is_description, read_description
from jaxqse.experiments._saved_shots import SavedShots, read_shots
from jaxqse.inference._combine import CombinedEstimate, combine
from jaxqse.inference._decoded import distinct, same_probe

_SAME_STATE = 1e-6  # in trace distance, which allows for a truth that was saved in float32
_SHOTS_COMPARED = 64  # files of one seed share their first shots, so a few are enough


def combine_files(paths: Sequence[Path], noise: str | None) -> tuple[CombinedEstimate, int]:
    """The estimate, and the number of shots in the files, conclusive or not.

    `noise` names the channel behind counts, as `--noise` does.
    """
    if any(map(is_description, paths)):
        return _from_counts(paths, noise)
    for path in paths:
        if path.suffix.lower() == ".json":
            raise InputError(f"{path} is no file of shots; before counts, give their description")
    if noise is not None:
        raise InputError("saved shots record their own noise; leave --noise out")
    files = [read_shots(path) for path in paths]
    for k, (path, shots) in enumerate(zip(paths, files, strict=True)):
        for other_path, other in zip(paths[:k], files[:k], strict=True):
            if fault := _conflict(other, shots):
                raise InputError(f"{other_path} and {path} {fault}")
    states = np.concatenate([f.states[f.conclusive] for f in files])
    return combine(states, files[0].probe, files[0].noise), sum(len(f.states) for f in files)


def _from_counts(paths: Sequence[Path], noise: str | None) -> tuple[CombinedEstimate, int]:
    """Each file of counts belongs to the last description before it, or else to the first."""
    descriptions = {path: read_description(path) for path in paths if is_description(path)}
    if len({description.estimates for description in descriptions.values()}) > 1:
        raise InputError("these descriptions are of different states; combine each state's apart")
    current, parts = next(iter(descriptions)), []
    unused, seen = dict.fromkeys(descriptions), set[Path]()
    for path in paths:
        if path in descriptions:
            current = path
            continue
        if path.resolve() in seen:
            raise InputError(f"{path} is given twice, and would count twice; give it once")
        seen.add(path.resolve())
        parts.append(descriptions[current].decode(path))
        unused.pop(current, None)
    for path in unused:
        raise InputError(f"{path} describes an experiment; give a JSON file of its counts after it")
    channel = None if noise is None else as_channel("--noise", noise, parts[0].probe.d)
    parts = distinct(parts, stacklevel=1)
    return combine(parts, noise=channel), sum(part.shots for part in parts)


def _conflict(first: SavedShots, second: SavedShots) -> str | None:
    """Why two files cannot be combined, if they cannot."""
    if not same_probe(first.probe, second.probe):
        return "come from different probes; combine each probe's shots apart"
    if _noise_label(first) != _noise_label(second):
        return "come from different noise; combine each channel's shots apart"
    # The saved truth only tells whether the files belong together. No estimate sees it.
    if first.truth is not None and second.truth is not None:
        a, b = np.asarray(first.truth, complex), np.asarray(second.truth, complex)
        if np.linalg.norm(b - a * np.vdot(a, b) / np.vdot(a, a)) > _SAME_STATE:
            return "hold estimates of different states; combine each state's shots apart"
    if _share_shots(first, second):
        return "hold the same shots, which would count twice; draw each file with its own --seed"
    return None


def _noise_label(shots: SavedShots) -> tuple[str | None, float] | None:
    noise = shots.noise
    return (noise.name, float(noise.strength)) if noise is not None and noise.strength else None


def _share_shots(first: SavedShots, second: SavedShots) -> bool:
    """Whether one of either file's first conclusive shots is in the other, bit for bit."""
    a, b = (f.states[f.conclusive].astype(complex) for f in (first, second))
    return any(
        (rows[rows[:, 0] == shot[0]] == shot).all(axis=1).any()
        for shots, rows in [(a, b), (b, a)]
        for shot in shots[:_SHOTS_COMPARED]
    )
