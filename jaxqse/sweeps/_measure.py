"""One process's part of a round of a sweep: predicting at some grid points, and drawing shots."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from jaxqse._core._errors import InputError
from jaxqse.baselines._method import Prediction
from jaxqse.baselines._registry import METHODS
from jaxqse.channels._channel import Channel
from jaxqse.sweeps._executor import Executor, reason_to_skip
from jaxqse.sweeps._grid import describe, point_key
from jaxqse.sweeps._rows import Row

ROUND_SECONDS = 0.25  # rows are saved this often, so a kill loses little
# An estimate and the true amplitude are each rounded to about 1e-7 in float32.
_FLOAT32_FLOOR = 1e-5

Part = dict[str, Any]  # JSON values: a prediction with its "summary" or "tally", or an "error"


def measure_points(
    points: Iterable[tuple[int, Row]],
    chunk: int,
    advance: Callable[..., None],
    share: tuple[int, int] | None = None,
    alone: bool = False,
) -> list[tuple[int, Part]]:
    """The parts of the first of these numbered points, as many as can be begun in one round.

    With a `share`, this process draws only that share of each point's shots, and gives a tally.
    `alone` says that the whole grid is one point.
    """
    parts: dict[int, Part] = {}
    executor, deadline = Executor(chunk, advance, alone), time.monotonic() + ROUND_SECONDS
    for i, point in points:
        advance(0, describe(point))
        try:
            prediction = predict(point)
            parts[i] = prediction._replace(sampler=None)._asdict()
            if point["shots"]:
                assert prediction.sampler is not None
                sampler = prediction.sampler()
                executor.add(i, point_key(point), sampler, point["shots"], share or (0, 1))
        except Exception as error:
            parts[i] = {"error": reason_to_skip(error)}
        if time.monotonic() > deadline:
            break
    for i, found in executor.finish().items():
        if isinstance(found, str):
            parts[i] = {"error": found}
        else:
            parts[i] |= {"tally": found.pack()} if share else {"summary": found.summary()}
    return list(parts.items())


def predict(point: Row) -> Prediction:
    """What the point's method says of it. An `InputError` says why the point cannot run."""
    method, options = METHODS[point["method"]], {}
    if point["noise"] is not None:
        if not method.noisy:
            able = ", ".join(name for name, other in METHODS.items() if other.noisy)
            raise InputError(f"this method has no model of noise; these have: {able}")
        if point["noise"] != "depolarizing" and point["source"] not in ("haar", "fixed"):
            raise InputError(
                "under noise that is not depolarizing the error depends on U, and a sweep does not "
                "run the source's own; use estimate_state or sequential.simulate"
            )
        options["noise"] = getattr(Channel, point["noise"])(point["d"], point["noise_strength"])
    names = ("d", "queries") if point["task"] == "state" else ("d", "queries", "rank", "amplitude")
    prediction = getattr(method, point["task"])(*(point[name] for name in names), **options)
    mean = prediction.mean
    if mean is None and not point["shots"]:
        raise InputError("this method has no exact mean, so it needs shots")
    single = point["shots"] and point["precision"] == "float32" and point["amplitude"] is not None
    if single and mean and mean < _FLOAT32_FLOOR * point["amplitude"]:
        raise InputError(f"float32 cannot resolve an error of {mean:.2g}; use float64")
    return prediction
