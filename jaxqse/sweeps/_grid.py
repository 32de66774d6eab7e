"""A sweep's arguments, checked and turned into one set of settings for each row."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.special import betaincinv

from jaxqse._core._checks import integer
from jaxqse.baselines._registry import METHODS
from jaxqse.inputs._arrays import as_projector, as_state
from jaxqse.inputs._basis_states import parse_good
from jaxqse.inputs._load import read_source
from jaxqse.probe._split import MAX_DIMENSION
from jaxqse.sweeps._rows import ERRORS, Row, rounded

MAX_POINTS = 10**5
MAX_SHOTS = 10**12
MAX_COUNT = 10**15  # a spreadsheet keeps 15 digits


def grid(
    dims: Any,
    queries: Any,
    methods: Any,
    *,
    task: str,
    shots: int,
    seed: int,
    source: Any,
    name: str | None,
    column: int | None,
    projector: Any,
    rank: int | None,
    amplitude: Any,
    precision: str,
) -> list[Row]:
    """The settings of every grid point, without repeats: by d, amplitude, method, then n."""
    if task not in tuple(ERRORS):
        raise ValueError(f"task must be {' or '.join(ERRORS)}, got {task!r}")
    names = _methods(methods, task)
    counts = _distinct("queries", (integer("queries", n, 1, MAX_COUNT) for n in _many(queries)))
    shots, seed = integer("shots", shots, 0, MAX_SHOTS), integer("seed", seed, 0, 2**32 - 1)
    if task == "state" and not (projector is None and rank is None and amplitude is None):
        raise ValueError("good states, a rank and an amplitude are for the amplitude task only")
    sizes = _distinct("dims", (integer("d", d, 2, MAX_DIMENSION) for d in _many(dims)), source)
    if name is not None and not isinstance(source, str | os.PathLike):
        raise ValueError("a name picks an array from a file, so the source must be a file")
    if source is not None:
        if rank is not None or amplitude is not None:
            raise ValueError("a source and its good states fix the rank and the amplitude")
        targets = [_given_target(*_source_state(source, name, column), projector, sizes, task)]
    elif column is not None or projector is not None:
        raise ValueError("a column and good states need a source; without one, give a rank")
    elif task == "state":
        targets = [_target(d, "haar") for d in sizes]
    else:
        targets = [t for d in sizes for t in _amplitude_targets(d, rank, amplitude, seed)]
    integer("the number of grid points", len(targets) * len(names) * len(counts), 1, MAX_POINTS)
    common = {
        "noise": None,
        "noise_strength": None,
        "task": task,
        "seed": seed,
        "precision": precision,
    }
    return [
        common | target | {"method": m, "queries": n, "shots": shots * METHODS[m].sampled}
        for target in targets
        for m in names
        for n in counts
    ]


def point_key(point: Row) -> jax.Array:
    """The key of a grid point. The rest of the grid, and the number of shots, play no part."""
    names = ("seed", "task", "method", "d", "queries", "rank", "amplitude")
    words = np.frombuffer(_digest([point[name] for name in names]), "<u4")
    return jax.random.wrap_key_data(jax.device_put(words.astype(np.uint32)), impl="threefry2x32")


def haar_amplitude(seed: int, d: int, rank: int) -> float:
    """The amplitude of one Haar-random unitary for this seed and d: a² ~ Beta(rank, d − rank)."""
    uniform = ((int.from_bytes(_digest([seed, d]), "little") >> 12) + 0.5) / 2**52
    return float(np.sqrt(betaincinv(rank, d - rank, uniform)))


def _digest(values: list[Any]) -> bytes:
    return hashlib.sha256(json.dumps(values).encode()).digest()[:8]


def _target(d: int, source: str, rank: int | None = None, amplitude: float | None = None) -> Row:
    return {"d": d, "source": source, "rank": rank, "amplitude": rounded(amplitude)}


def _amplitude_targets(d: int, rank: int | None, amplitude: Any, seed: int) -> Iterator[Row]:
    rank = d // 2 if rank is None else integer("rank", rank, 1)
    if rank >= d:
        raise ValueError(f"rank must be below every d, got rank = {rank} with d = {d}")
    if amplitude is None:
        yield _target(d, "haar", rank, haar_amplitude(seed, d, rank))
        return
    for a in _distinct("amplitude", map(_amplitude, _many(amplitude))):
        yield _target(d, "fixed", rank, a)


def _amplitude(value: Any) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"amplitude must be a real number, got {type(value).__name__}")
    if not 0 <= value <= 1:
        raise ValueError(f"amplitude must be from 0 to 1, got {float(value):g}")
    return rounded(abs(float(value)))


def _source_state(source: Any, name: str | None, column: int | None) -> tuple[np.ndarray, str]:
    """The state, and what the `source` column calls it: one line, with no folder."""
    if isinstance(source, str | os.PathLike):
        state = read_source(source, name=name).state(column)
        label = f"file:{os.path.basename(source)}" + ("" if name is None else f":{name}")
    else:
        state, label = np.asarray(as_state("source", source, column), np.complex128), "object"
    label += "" if column is None else f"[{column}]"
    return state, "".join(c if c.isprintable() else "?" for c in label).strip()


def _given_target(
    state: np.ndarray, label: str, projector: Any, sizes: list[int], task: str
) -> Row:
    if state.ndim != 1:
        raise ValueError(f"source must be one state or unitary, got a batch {state.shape[:-1]}")
    d = integer("the source's dimension", len(state), 2)
    if sizes not in ([], [d]):
        raise ValueError(f"the source has dimension {d}, not {sizes}; leave the dimensions out")
    if task == "state":
        return _target(d, label)
    if projector is None:
        raise ValueError("the amplitude of a source needs good states (--good, or projector=)")
    if isinstance(projector, str):
        projector = parse_good(projector, d)
    P = np.asarray(as_projector("projector", projector, d))
    rank, good = (P.sum(), P * state) if P.ndim == 1 else (P.trace().real, P @ state)
    if not 0 < round(rank) < d:
        raise ValueError(f"the good states must be some but not all of {d}, got {round(rank)}")
    amplitude = min(float(np.linalg.norm(good) / np.linalg.norm(state)), 1.0)
    # Rounding noise in an amplitude of 0 would differ between machines, and so defeat a resume.
    return _target(d, label, round(rank), amplitude if amplitude > 1e-14 else 0.0)


def _methods(methods: Any, task: str) -> list[str]:
    able = [name for name, method in METHODS.items() if getattr(method, task)]
    names: list[str] = []
    for name in _many(methods):
        if name != "all" and name not in able:
            problem = f"cannot do the {task} task" if name in tuple(METHODS) else "is unknown"
            raise ValueError(f"method {name!r} {problem}; choose from {', '.join(able)} or all")
        names += [each for each in able if METHODS[each].in_all] if name == "all" else [name]
    return _distinct("methods", names)


def _many(values: Any) -> Iterable[Any]:
    """One value, none or several, as an iterable."""
    if isinstance(values, np.ndarray | jax.Array):
        return np.atleast_1d(values).tolist()
    if isinstance(values, Iterable) and not isinstance(values, str):
        return values
    return [] if values is None else [values]


def _distinct(name: str, values: Iterable[Any], source: Any = None) -> list[Any]:
    found: dict[Any, None] = {}
    for value in values:
        found[value] = None
        integer(f"the number of {name}", len(found), 1, MAX_POINTS)
    if not found and source is None:
        raise ValueError(f"{name} is empty; give at least one value")
    return list(found)
