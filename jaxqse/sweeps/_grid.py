"""A sweep's arguments, checked and turned into one set of settings for each row."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.special import betaincinv

from jaxqse._core._checks import MAX_DIMENSION, integer
from jaxqse._core._errors import InputError, InputTypeError, explained
from jaxqse.baselines._registry import METHODS
from jaxqse.channels._channel import Channel, as_channel, parse_channel
from jaxqse.sweeps._rows import ERRORS, Row, rounded
from jaxqse.sweeps._source import source_settings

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
    noise: Any,
) -> list[Row]:
    """The settings of every grid point, without repeats: by d, amplitude, noise, method, then n."""
    if task not in tuple(ERRORS):
        raise InputError(f"task must be {' or '.join(ERRORS)}, got {task!r}")
    names = _methods(methods, task)
    counts = _distinct("queries", _budgets(queries))
    shots, seed = integer("shots", shots, 0, MAX_SHOTS), integer("seed", seed, 0, 2**32 - 1)
    if task == "state" and not (projector is None and rank is None and amplitude is None):
        raise InputError("good states, a rank and an amplitude are for the amplitude task only")
    sizes = _distinct("dims", (integer("d", d, 2, MAX_DIMENSION) for d in _many(dims)), source)
    if name is not None and not isinstance(source, str | os.PathLike):
        raise InputError("a name picks an array from a file, so the source must be a file")
    if source is not None:
        if rank is not None or amplitude is not None:
            raise InputError("a source and its good states fix the rank and the amplitude")
        targets = [_target(*source_settings(source, name, column, projector, sizes, task))]
    elif column is not None or projector is not None:
        raise InputError("a column and good states need a source; without one, give a rank")
    elif task == "state":
        targets = [_target(d, "haar") for d in sizes]
    else:
        targets = [t for d in sizes for t in _amplitude_targets(d, rank, amplitude, seed)]
    noises = _distinct("noise", _noises(noise, {target["d"] for target in targets}))
    size = len(targets) * len(noises) * len(names) * len(counts)
    integer("the number of grid points", size, 1, MAX_POINTS)
    targets = [t | {"noise": kind, "noise_strength": p} for t in targets for kind, p in noises]
    common = {"task": task, "seed": seed, "precision": precision}
    return [
        common | target | {"method": m, "queries": n, "shots": shots * METHODS[m].sampled}
        for target in targets
        for m in names
        for n in counts
    ]


def describe(point: Row) -> str:
    """A grid point in a few words."""
    noise = f", noise {point['noise']}:{point['noise_strength']:g}" if point["noise"] else ""
    return f"{point['method']} at d = {point['d']}, n = {point['queries']}{noise}"


def point_key(point: Row) -> np.ndarray:
    """The two words of a point's key. The rest of the grid, and the shots, play no part."""
    names = ["seed", "task", "method", "d", "queries", "rank", "amplitude"]
    names += ["noise", "noise_strength"] if point["noise"] else []
    return np.frombuffer(_digest([point[name] for name in names]), "<u4").astype(np.uint32)


def haar_amplitude(seed: int, d: int, rank: int) -> float:
    """The amplitude of one Haar-random unitary for this seed and d: a² ~ Beta(rank, d − rank)."""
    uniform = ((int.from_bytes(_digest([seed, d]), "little") >> 12) + 0.5) / 2**52
    return float(np.sqrt(betaincinv(rank, d - rank, uniform)))


def _digest(values: list[Any]) -> bytes:
    return hashlib.sha256(json.dumps(values).encode()).digest()[:8]


def _budgets(queries: Any) -> Iterator[int]:
    """Whole numbers of queries. Those of a grid, as from `np.logspace`, are rounded to them."""
    for n in _many(queries):
        if isinstance(queries, Iterable) and isinstance(n, float | np.floating) and np.isfinite(n):
            n = round(float(n))
        yield integer("queries", n, 1, MAX_COUNT)


def _target(d: int, source: str, rank: int | None = None, amplitude: float | None = None) -> Row:
    return {"d": d, "source": source, "rank": rank, "amplitude": rounded(amplitude)}


def _amplitude_targets(d: int, rank: int | None, amplitude: Any, seed: int) -> Iterator[Row]:
    rank = d // 2 if rank is None else integer("rank", rank, 1)
    if rank >= d:
        raise InputError(f"rank must be below every d, got rank = {rank} with d = {d}")
    if amplitude is None:
        yield _target(d, "haar", rank, haar_amplitude(seed, d, rank))
        return
    for a in _distinct("amplitude", map(_amplitude, _many(amplitude))):
        yield _target(d, "fixed", rank, a)


def _amplitude(value: Any) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise InputTypeError(f"amplitude must be a real number, got {type(value).__name__}")
    if not 0 <= value <= 1:
        raise InputError(f"amplitude must be from 0 to 1, got {value}")
    return rounded(abs(float(value)))


def _noises(noise: Any, dims: set[int]) -> Iterator[tuple[str | None, float | None]]:
    """Each channel's name and strength. A strength of 0 is no noise, and gives the clean row."""
    listed = isinstance(noise, list | tuple)  # which a list of Kraus operators also is
    several = listed and all(isinstance(item, str | Channel | None) for item in noise)
    for item in noise if several else [noise]:
        if item is None or isinstance(item, str):
            kind, strength = (None, 0.0) if item is None else parse_channel(item)
        else:
            with explained("noise", '; text such as "depolarizing:0.01" serves every d'):
                channel, *_ = [as_channel("the channel", item, d) for d in sorted(dims)]
            if channel.name is None:
                raise InputError(
                    "a sweep's noise must be a named channel, such as depolarizing:0.01; "
                    "noisy_performance takes any channel, for one unitary"
                )
            kind, strength = channel.name, float(channel.strength)
        yield (kind, rounded(strength)) if strength else (None, None)


def _methods(methods: Any, task: str) -> list[str]:
    def able() -> list[str]:  # imports every protocol, so a sweep of named ones must not call it
        return [name for name, method in METHODS.items() if getattr(method, task)]

    names: list[str] = []
    for name in _many(methods):
        listed = name in tuple(METHODS)
        if name != "all" and not (listed and getattr(METHODS[name], task)):
            problem = f"cannot do the {task} task" if listed else "is unknown"
            raise InputError(f"method {name!r} {problem}; choose from {', '.join(able())} or all")
        names += [each for each in able() if METHODS[each].in_all] if name == "all" else [name]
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
        raise InputError(f"{name} is empty; give at least one value")
    return list(found)
