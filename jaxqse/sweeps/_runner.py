"""Running a grid: skip what the file holds, measure the rest in rounds, and append each row."""

import os
import time
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import jax
import numpy as np

from jaxqse import __version__
from jaxqse._core import _progress
from jaxqse._core._checks import integer
from jaxqse._core._devices import best_precision
from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.baselines._method import BYTES_PER_SHOT
from jaxqse.baselines._registry import METHODS
from jaxqse.sweeps._cluster import Team
from jaxqse.sweeps._executor import Executor, default_chunk, reason_to_skip
from jaxqse.sweeps._file import COLUMNS, ERRORS, PRECISIONS, QUANTILES, VERSION, Row, rounded
from jaxqse.sweeps._grid import describe, grid, point_key
from jaxqse.sweeps._journal import Journal, finished_rows
from jaxqse.sweeps._kernels import Tally
from jaxqse.sweeps._own import Own
from jaxqse.sweeps._prediction import predict

# Processes divide each point's shots past this many. With fewer, they divide the points.
_SHARED_SHOTS = 2**15

ROUND_SECONDS = 0.25  # rows are saved this often, so a kill loses little

Part = dict[str, Any]  # JSON values: a prediction with its "summary" or "tally", or an "error"


@dataclass(frozen=True, repr=False)
class SweepResult:
    """The `rows` of a grid, how many of them were `resumed` from the file, and the `failures`.

    A row is a dict by column name, so `pandas.DataFrame(result.rows)` is the table. A failure is
    a grid point's settings, with the reason under "error".
    """

    rows: list[Row]
    resumed: int
    failures: list[Row]

    def __repr__(self) -> str:
        sizes = f"rows={len(self.rows)}, resumed={self.resumed}, failures={len(self.failures)}"
        return f"SweepResult({sizes})"


def sweep(
    dims: int | Sequence[int] | None,
    queries: int | Sequence[float] | np.ndarray | jax.Array | None,
    methods: str | Sequence[str] = "analytic",
    *,
    task: str = "state",
    shots: int = 1000,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    source: Any = None,
    name: str | None = None,
    column: int | None = None,
    projector: Any = None,
    rank: int | None = None,
    amplitude: float | Sequence[float] | None = None,
    chunk: int | None = None,
    precision: str | None = None,
    progress: bool = True,
    noise: Any = None,
    probes: Any = None,
) -> SweepResult:
    """Measure each method's error at every dimension and number of queries.

    The error of a shot is the infidelity for `task="state"`, and |estimate − amplitude| for
    `task="amplitude"`. The work is shared among all devices, and among all processes once
    `jax.distributed` is started; the draws depend only on `seed` and the grid point.

    Args:
        dims: the dimensions d; None with a `source`.
        queries: the budgets n. A call to U, U† or U* is one query. A grid such as
            `np.logspace(1, 4, 10)` is rounded to whole numbers, and repeats are dropped.
        methods: one or more names, such as "analytic", "optimal" and "copies", which
            `jaxqse sweep --help` lists. "all" stands for every method of the task that has an
            exact mean, and so leaves out the slow "bootstrap", "gradient" and "sequential".
        task: "state" or "amplitude".
        shots: runs of the method at each point; 0 gives the exact means alone.
        seed: fixes the draws, and the Haar-random amplitudes.
        out: a CSV file to append to. Points that it holds are not run again.
        source: a file, state, unitary or circuit, in place of Haar-random unitaries.
        name: the array to take from a file that holds several.
        column: the column to take from a unitary; by default the last.
        projector: the source's good states, as a mask, a matrix, or text such as "0,3".
        rank: without a source, the number of good states; by default d // 2.
        amplitude: without a source, one or more true amplitudes; by default a Haar-random one.
        chunk: the shots that a process holds in memory at once.
        precision: "float32" or "float64"; by default float64 wherever the device has it.
        progress: show a progress bar if stderr is a terminal.
        noise: text such as "depolarizing:0.001", any other noise that `noisy_performance` takes,
            or a list of these and None. A dict gives each a label. A list with a channel for each
            query goes in such a dict, and noise that depends on n is itself a dict by n. A noisy
            row holds the errors of conclusive runs, and under "conclusive" their probability.
        probes: your own: a list, or a dict of lists by the label for the "method" column. Each is
            run at its own d and n, which `dims` and `queries` follow if they are None.

    Returns:
        The rows, in the grid's order. A point that cannot run gives a warning and an entry in
        `failures`, and the rest go on.

    >>> result = qse.sweep(4, [100, 1000], ["analytic", "copies"], shots=2000)
    >>> result
    SweepResult(rows=4, resumed=0, failures=0)
    >>> [round(row["expected_infidelity"], 5) for row in result.rows]
    [0.00775, 9e-05, 0.02885, 0.00299]
    """
    with Team() as team, ExitStack() as stack:
        precision = _precision(precision)
        chunk = default_chunk() if chunk is None else integer("chunk", chunk, 1)
        points, own = grid(
            dims, queries, methods, task=task, shots=shots, seed=seed, source=source, name=name,
            column=column, projector=projector, rank=rank, amplitude=amplitude,
            precision=precision, noise=noise, probes=probes,
        )  # fmt: skip
        in_flight = min(chunk, max(point["shots"] for point in points)) / jax.local_device_count()
        require_memory(BYTES_PER_SHOT * in_flight, "a chunk of shots", "use a smaller chunk")
        stack.enter_context(jax.enable_x64(precision == "float64"))
        journal = None if out is None or team.index else stack.enter_context(closing(Journal(out)))

        rows = team.decide(points, partial(_finished_rows, journal))
        waiting = {i: points[i] for i, row in enumerate(rows) if row is None}
        resumed = len(rows) - len(waiting)
        bar = _progress.progress("sweep", len(waiting), progress and team.index == 0)
        advance, alone = stack.enter_context(bar), len(points) == 1
        for i, row in _run(waiting, own, chunk, team, journal, advance, alone):
            rows[i] = row
            if "error" in row and team.index == 0:
                warnings.warn(f"skipped {describe(row)}: {row['error']}", stacklevel=2)
    return SweepResult(
        rows=[row for row in rows if "error" not in row],
        resumed=resumed,
        failures=[row for row in rows if "error" in row],
    )


def _run(
    waiting: dict[int, Row],
    own: Own,
    chunk: int,
    team: Team,
    journal: Journal | None,
    advance: Callable[..., None],
    alone: bool,
) -> Iterator[tuple[int, Row]]:
    """Measure the numbered points in rounds, and yield each one's row or failure."""
    record = _Recorder(dict(waiting), journal)
    shared = team.size > 1 and any(point["shots"] > _SHARED_SHOTS for point in waiting.values())
    within = 0.0  # the progress that this round has shown

    def step(fraction: float, description: str | None = None) -> None:
        nonlocal within
        within += fraction
        advance(fraction, description)

    while waiting:
        if shared:
            parts = _measure_points(
                islice(waiting.items(), 1), own, chunk, step, (team.index, team.size)
            )
        else:
            mine = islice(waiting.items(), team.index, None, team.size)
            parts = _measure_points(mine, own, chunk, step, alone=alone)
        finished = team.decide(parts, record)
        step(len(finished) - within)
        within = 0.0
        for i, row in finished:
            del waiting[i]
            yield i, row


class _Recorder:
    """Joins the processes' parts into rows, and appends those to the file in the grid's order."""

    def __init__(self, points: dict[int, Row], journal: Journal | None) -> None:
        self._points, self._journal = points, journal
        self._unwritten, self._early = deque(points), dict[int, Row]()

    def __call__(self, processes: list[list[tuple[int, Part]]]) -> list[tuple[int, Row]]:
        parts = defaultdict(list)
        for i, part in chain(*processes):
            parts[i].append(part)
        finished = {i: _row(self._points[i], parts[i]) for i in sorted(parts)}
        self._early |= finished
        due = []
        while self._unwritten and self._unwritten[0] in self._early:
            due.append(self._early.pop(self._unwritten.popleft()))
        if self._journal and (rows := [row for row in due if "error" not in row]):
            self._journal.append(*rows)
        return list(finished.items())


def _precision(asked: str | None) -> str:
    best = best_precision()
    if asked not in (None, *PRECISIONS):
        raise InputError(f"precision must be {' or '.join(PRECISIONS)}, got {asked!r}")
    if asked == "float64" and best == "float32":
        raise InputError(f"the {jax.default_backend()} device lacks float64; use float32")
    return asked or best


def _finished_rows(journal: Journal | None, grids: list[list[Row]]) -> list[Row | None]:
    """For each point, the row that the file holds, if it holds one."""
    if any(other != grids[0] for other in grids):
        raise InputError("the processes were given different sweeps; start all with one command")
    return finished_rows(grids[0], journal.rows if journal else [])


def _row(point: Row, parts: list[Part]) -> Row:
    """The row of a point, or its settings and an "error"."""
    for part in parts:
        if "error" in part:
            return point | {"error": part["error"]}
    first, error = parts[0], ERRORS[point["task"]]
    row = dict.fromkeys(COLUMNS) | point
    row |= {
        "format_version": VERSION,
        "jaxqse_version": __version__,
        "access": METHODS[point["method"]].access if point["method"] in METHODS else "forward",
        "variant": point.get("variant") or first["variant"],
        "queries_used": first["queries"],
        "conclusive": first["conclusive"],
        f"expected_{error}": first["mean"],
    }
    if first["weighed"]:
        row[f"mean_{error}"], row["standard_error"] = first["weighed"]
    elif point["shots"]:
        summary = first.get("summary") or Tally.merge([part["tally"] for part in parts]).summary()
        row[f"mean_{error}"], row["standard_error"], quantiles = summary
        row |= zip(QUANTILES, quantiles, strict=True)
    row = {name: rounded(value) for name, value in row.items()}
    for name in (f"expected_{error}", f"mean_{error}", "conclusive"):
        if not 0 <= (row[name] or 0) <= 1:
            return point | {"error": f"{name} came out as {row[name]}; please report this"}
    return row


def _measure_points(
    points: Iterable[tuple[int, Row]],
    own: Own,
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
            prediction = predict(point, own)
            parts[i] = prediction._replace(sampler=None)._asdict()
            if point["shots"] and not prediction.weighed:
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
