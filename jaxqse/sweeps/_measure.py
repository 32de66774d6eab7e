"""One process's part of a round of a sweep: predicting at some grid points, and drawing shots."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxqse._core._errors import InputError, is_out_of_memory
from jaxqse.baselines._method import Prediction
from jaxqse.baselines._registry import METHODS
from jaxqse.sweeps._batch import Batcher, Job, prepare_alone, shape_of
from jaxqse.sweeps._chunks import draw_shots
from jaxqse.sweeps._grid import channel_of, describe, point_key
from jaxqse.sweeps._rows import Row

ROUND_SECONDS = 0.25  # rows are saved this often, so a kill loses little
_MANY_SHOTS = 2**16  # a law's table has this many knots, and each costs as much as a draw
# An estimate and the true amplitude are each rounded to about 1e-7 in float32.
_FLOAT32_FLOOR = 1e-5

Part = dict[str, Any]  # JSON values: a prediction with its "summary" or "tally", or an "error"


def measure(
    points: Iterable[tuple[int, Row]],
    chunk: int,
    advance: Callable[..., None],
    share: tuple[int, int] | None = None,
) -> list[tuple[int, Part]]:
    """The parts of the first of these numbered points, as many as can be begun in one round.

    With a `share`, this process draws only that share of each point's shots, and gives a tally.
    """
    parts: dict[int, Part] = {}
    batcher, deadline = Batcher(), time.monotonic() + ROUND_SECONDS
    for i, point in points:
        advance(0, describe(point))
        try:
            prediction = predict(point)
            parts[i] = prediction._replace(sampler=None)._asdict()
            if point["shots"]:
                assert prediction.sampler is not None
                job = Job(i, point_key(point), prediction.sampler())
                parts[i] |= _draw(job, point["shots"], chunk, share, batcher, advance)
        except Exception as error:
            parts[i] = _failure(error)
        if time.monotonic() > deadline:
            break
    for i, found in batcher.finish().items():
        parts[i] |= _failure(found) if isinstance(found, Exception) else {"summary": found}
    return list(parts.items())


def predict(point: Row) -> Prediction:
    """What the point's method says of it. A `ValueError` says why the point cannot run."""
    method, options = METHODS[point["method"]], {}
    if point["noise"] is not None:
        if not method.noisy:
            able = ", ".join(name for name, other in METHODS.items() if other.noisy)
            raise InputError(f"this method has no model of noise; these have: {able}")
        options["noise"] = channel_of(point)
    names = ("d", "queries") if point["task"] == "state" else ("d", "queries", "rank", "amplitude")
    prediction = getattr(method, point["task"])(*(point[name] for name in names), **options)
    mean = prediction.mean
    if mean is None and not point["shots"]:
        raise InputError("this method has no exact mean, so it needs shots")
    single = point["shots"] and point["precision"] == "float32" and point["amplitude"] is not None
    if single and mean and mean < _FLOAT32_FLOOR * point["amplitude"]:
        raise InputError(f"float32 cannot resolve an error of {mean:.2g}; use float64")
    return prediction


def _draw(
    job: Job,
    shots: int,
    chunk: int,
    share: tuple[int, int] | None,
    batcher: Batcher,
    advance: Callable[..., None],
) -> Part:
    """Leave a point with the batcher if a call can hold all its shots, or else draw it now."""
    sampler = job.sampler
    # The shots alone decide this, so that a row does not depend on the chunk or the processes.
    tabulate = sampler.tabulate if shots > _MANY_SHOTS else None
    if not (share or tabulate) and (shape := shape_of(sampler, shots, chunk)):
        batcher.add(shape, job)
        return {}
    if sampler.prepare or tabulate:
        first = prepare_alone(sampler) if sampler.prepare else sampler.parameters[0]
        first = jax.jit(tabulate)(first) if tabulate else first
        sampler = sampler._replace(parameters=(first, *sampler.parameters[1:]))
    key = jax.random.wrap_key_data(jax.device_put(job.key), impl="threefry2x32")
    tally = draw_shots(key, sampler, shots, chunk, share or (0, 1), advance)
    return {"tally": tally.pack()} if share else {"summary": tally.summary()}


def _failure(error: Exception) -> Part:
    """A refusal, or a failure of arithmetic, memory or the device. A bug is raised again."""
    refused = isinstance(error, InputError)
    if is_out_of_memory(error):
        return {"error": "out of memory; use a smaller chunk"}
    if not (refused or isinstance(error, ArithmeticError | RuntimeError)):
        raise error
    return {"error": " ".join(str(error).split()) or type(error).__name__}
