"""A sweep's arguments, checked and turned into one set of settings for each row."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from scipy.special import betaincinv

from jaxqse._core._checks import MAX_DIMENSION, integer
from jaxqse._core._devices import best_precision
from jaxqse._core._errors import InputError, InputTypeError, explained
from jaxqse.baselines._registry import METHODS
from jaxqse.channels._channel import ALL_NAMED, Channel, as_channel, parse_channel
from jaxqse.channels._correlated import Crosstalk, Process
from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._load import read_source
from jaxqse.inputs._operators import as_projector
from jaxqse.inputs.frameworks._channels import is_function
from jaxqse.sweeps._file import ERRORS, Row, rounded
from jaxqse.sweeps._own import Own, check_label, labelled_probes

MAX_POINTS = 10**5  # every point's settings are held, and sent between processes
MAX_SHOTS = 10**12  # a point's blocks are numbered in 32 bits
MAX_COUNT = 10**15  # a spreadsheet keeps 15 digits

# Rounding noise in an amplitude of 0 would differ between machines, and so defeat a resume.
_LEAST_AMPLITUDE = 1e-14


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
    probes: Any,
) -> tuple[list[Row], Own]:
    """The settings of every grid point, without repeats: by d, amplitude, noise, method, then n.

    With them come the user's own probes and noise. Each such probe is a point at its own d and n.
    """
    if task not in tuple(ERRORS):
        raise InputError(f"task must be {' or '.join(ERRORS)}, got {task!r}")
    own = Own(labelled_probes(probes), {})
    if own.probes and source is None:
        dims = [d for _, d, _ in own.probes] if not (dims := list(_many(dims))) else dims
    if own.probes and not (queries := list(_many(queries))):
        queries = sorted(n for _, _, n in own.probes)
    names = [] if own.probes and not methods else _methods(methods, task)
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
        targets = [_target(*_source_settings(source, name, column, projector, sizes, task))]
    elif column is not None or projector is not None:
        raise InputError("a column and good states need a source; without one, give a rank")
    elif task == "state":
        targets = [_target(d, "haar") for d in sizes]
    else:
        targets = [t for d in sizes for t in _amplitude_targets(d, rank, amplitude, seed)]
    swept = {target["d"] for target in targets}
    if others := {d for _, d, _ in own.probes} - swept:
        raise InputError(f"a probe has d = {min(others)}, but the sweep has only {sorted(swept)}")
    noises = _distinct("noise", _noises(noise, swept, own.noises))
    size = len(targets) * len(noises) * (len(names) * len(counts) + len(own.probes))
    integer("the number of grid points", size, 1, MAX_POINTS)
    targets = [t | {"noise": kind, "noise_strength": p} for t in targets for kind, p in noises]
    common = {"task": task, "seed": seed, "precision": precision}
    drawn = {name: shots * METHODS[name].sampled for name in names}
    points = [
        common | target | {"method": m, "queries": n, "shots": drawn.get(m, shots)}
        for target in targets
        for m, n in [
            *((m, n) for m in names for n in counts),
            *((label, n) for label, d, n in own.probes if d == target["d"]),
        ]
    ]
    return list(map(own.marked, points)), own


def describe(point: Row) -> str:
    """A grid point in a few words."""
    noise = f", noise {point['noise']}" if point["noise"] else ""
    noise += f":{point['noise_strength']:g}" if point["noise_strength"] else ""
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


def _noises(
    noise: Any, dims: set[int], own: dict[str, Any]
) -> Iterator[tuple[str | None, float | None]]:
    """Each noise's name and strength; or its label, under which it is put in `own`.

    A strength of 0 is no noise, and gives the clean row.
    """

    def is_whole(item: Any) -> bool:  # and not one of a channel's Kraus operators
        kinds = str | Channel | Process | Crosstalk | Mapping | None
        return isinstance(item, kinds) or is_function(item)

    def kept(label: str, value: Any) -> tuple[str, None]:
        if own.setdefault(label, value) is not value:
            raise InputError(f"two noises have the label {label!r}; give a dict with one for each")
        return label, None

    several = isinstance(noise, list | tuple) and all(map(is_whole, noise))
    for item in noise if several else [noise]:
        if isinstance(item, Mapping):
            yield from (kept(check_label(label), value) for label, value in item.items())
        elif isinstance(item, Process) and item.name:  # its generator may be the user's own
            yield kept(f"{item.name} {float(item.strength):g}", item)
        elif isinstance(item, Crosstalk) or is_function(item):
            yield kept("crosstalk" if isinstance(item, Crosstalk) else "process", item)
        else:
            if item is None or isinstance(item, str):
                kind, p = (None, 0.0) if item is None else parse_channel(item, kinds=ALL_NAMED)
            else:
                with explained("noise", '; text such as "depolarizing:0.01" serves every d'):
                    item, *_ = [as_channel("the channel", item, d) for d in sorted(dims)]
                if item.name is None:
                    yield kept("channel", item)
                    continue
                kind, p = item.name, float(item.strength)
            yield (kind, rounded(p)) if p else (None, None)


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


def _source_settings(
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
