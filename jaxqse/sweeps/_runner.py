"""Running a grid: skip what the file holds, measure the rest, and append each row."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax

from jaxqse import __version__
from jaxqse._core._checks import integer
from jaxqse._core._devices import best_precision
from jaxqse._core._errors import is_refusal
from jaxqse._core._memory import require_memory
from jaxqse.baselines._method import BYTES_PER_SHOT
from jaxqse.baselines._registry import METHODS
from jaxqse.sweeps import _rows
from jaxqse.sweeps._cluster import Team
from jaxqse.sweeps._grid import grid, point_key
from jaxqse.sweeps._journal import Journal, open_journal
from jaxqse.sweeps._resume import finished_rows
from jaxqse.sweeps._rows import COLUMNS, ERRORS, PRECISIONS, QUANTILES, Row, rounded
from jaxqse.sweeps._tally import Tally, default_chunk, draw_shots

# An estimate and the true amplitude are each rounded to about 1e-7 in float32.
_FLOAT32_FLOOR = 1e-5


@dataclass(frozen=True, repr=False)
class SweepResult:
    """The `rows` of a grid, how many of them were `resumed` from the file, and the `failures`.

    A row is a dict by column name, so `pandas.DataFrame(result.rows)` is the table. A failure is
    a grid point's _rows.settings, with the reason under "error".
    """

    rows: list[Row]
    resumed: int
    failures: list[Row]

    def __repr__(self) -> str:
        sizes = f"rows={len(self.rows)}, resumed={self.resumed}, failures={len(self.failures)}"
        return f"SweepResult({sizes})"


def sweep(
    dims: int | Sequence[int] | None,
    queries: int | Sequence[int],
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
) -> SweepResult:
    """Measure each method's error at every dimension and number of queries.

    The error of a shot is the infidelity for `task="state"`, and |estimate − amplitude| for
    `task="amplitude"`. Shots are shared among all devices, and among all processes once
    `jax.distributed` is started; the draws depend only on `seed` and the grid point.

    Args:
        dims: the dimensions d; None with a `source`.
        queries: the budgets n. A call to U, U† or U* is one query.
        methods: "analytic", "optimal", "copies", "conjugate", "unitary" (states only),
            "counting" and "brassard" (amplitudes only), or "all".
        shots: runs of the method at each point; 0 gives the exact means alone.
        out: a CSV file to append to. Points that it holds are not run again.
        source: a file, state, unitary or circuit, in place of Haar-random unitaries.
        name, column: the array to take from a file that holds several, and the column to take.
        projector: the source's good states, as a mask, a matrix, or text such as "0,3".
        rank, amplitude: without a source, the number of good states (default d // 2), and one or
            more true amplitudes (default that of a Haar-random unitary).
        chunk: the shots that a process holds in memory at once.
        precision: "float32" or "float64"; by default float64 wherever the device has it.
        progress: show a progress bar if stderr is a terminal.

    A point that cannot run gives a warning and an entry in `failures`, and the rest go on.

    >>> result = qse.sweep(4, [100, 1000], ["analytic", "copies"], shots=2000)
    >>> result
    SweepResult(rows=4, resumed=0, failures=0)
    >>> [round(row["expected_infidelity"], 5) for row in result.rows]
    [0.00775, 9e-05, 0.02885, 0.00299]
    """
    with Team() as team, ExitStack() as stack:
        precision = _precision(precision)
        chunk = default_chunk() if chunk is None else integer("chunk", chunk, 1)
        with jax.enable_x64(True):  # a source's amplitude must not depend on the precision
            points = grid(
                dims, queries, methods, task=task, shots=shots, seed=seed, source=source,
                name=name, column=column, projector=projector, rank=rank, amplitude=amplitude,
                precision=precision,
            )  # fmt: skip
        in_flight = min(chunk, max(point["shots"] for point in points)) / jax.local_device_count()
        require_memory(BYTES_PER_SHOT * in_flight, "a chunk of shots", "use a smaller chunk")
        stack.enter_context(jax.enable_x64(precision == "float64"))
        journal = None if out is None or team.index else stack.enter_context(open_journal(out))

        rows = team.decide(points, partial(_finished_rows, journal))
        waiting = [i for i, row in enumerate(rows) if row is None]
        bar = stack.enter_context(_progress(progress and team.index == 0, len(rows), len(waiting)))
        for done, i in enumerate(waiting, len(rows) - len(waiting)):
            bar(description=describe(points[i]), completed=done)
            part = _measure(points[i], chunk, team, lambda fraction: bar(advance=fraction))
            rows[i] = team.decide(part, partial(_record, journal, points[i]))
            if "error" in rows[i] and team.index == 0:
                warnings.warn(f"skipped {describe(points[i])}: {rows[i]['error']}", stacklevel=2)
    return SweepResult(
        rows=[row for row in rows if "error" not in row],
        resumed=len(rows) - len(waiting),
        failures=[row for row in rows if "error" in row],
    )


def describe(point: Row) -> str:
    """A grid point in a few words."""
    return f"{point['method']} at d = {point['d']}, n = {point['queries']}"


def _precision(asked: str | None) -> str:
    best = best_precision()
    if asked not in (None, *PRECISIONS):
        raise ValueError(f"precision must be {' or '.join(PRECISIONS)}, got {asked!r}")
    if asked == "float64" and best == "float32":
        raise ValueError(f"the {jax.default_backend()} device lacks float64; use float32")
    return asked or best


def _finished_rows(journal: Journal | None, grids: list[list[Row]]) -> list[Row | None]:
    """For each point, the row that the file holds, if it holds one."""
    if any(other != grids[0] for other in grids):
        raise ValueError("the processes were given different sweeps; start all with one command")
    return finished_rows(grids[0], journal.rows if journal else [])


def _measure(point: Row, chunk: int, team: Team, advance: Callable[[float], None]) -> Row:
    """This process's part of a point: the prediction and a tally, or else an error."""
    names = ("d", "queries") if point["task"] == "state" else ("d", "queries", "rank", "amplitude")
    try:
        predict = getattr(METHODS[point["method"]], point["task"])
        mean, queries, sampler, variant, _ = predict(*(point[name] for name in names))
        part = {"mean": mean, "queries": queries, "variant": variant}
        if mean is None and not point["shots"]:
            raise ValueError("it has no exact mean, so it needs shots")
        if point["shots"]:
            single = point["precision"] == "float32" and point["amplitude"] is not None
            if single and mean and mean < _FLOAT32_FLOOR * point["amplitude"]:
                raise ValueError(f"float32 cannot resolve an error of {mean:.2g}; use float64")
            share = (team.index, team.size)
            tally = draw_shots(point_key(point), sampler(), point["shots"], chunk, share, advance)
            if not 0 <= tally.mean <= 1:
                raise ValueError(f"the mean error came out as {tally.mean}; please report this")
            part["tally"] = tally.pack()
    except (ValueError, ArithmeticError, MemoryError, RuntimeError) as error:
        if isinstance(error, ValueError) and not is_refusal(error):
            raise
        return {"error": " ".join(str(error).split()) or type(error).__name__}
    return part


def _record(journal: Journal | None, point: Row, parts: list[Row]) -> Row:
    """Join the processes' parts into a row, and append it. A failure is returned, not written."""
    for part in parts:
        if "error" in part:
            return point | part
    error = ERRORS[point["task"]]
    row = dict.fromkeys(COLUMNS) | point
    row |= {
        "format_version": _rows.VERSION,
        "jaxqse_version": __version__,
        "access": METHODS[point["method"]].access,
        "variant": parts[0]["variant"],
        "queries_used": parts[0]["queries"],
        f"expected_{error}": parts[0]["mean"],
    }
    if point["shots"]:
        tally = Tally.merge([part["tally"] for part in parts])
        row |= {f"mean_{error}": tally.mean, "standard_error": tally.standard_error}
        row |= zip(QUANTILES, tally.quantiles(list(QUANTILES.values())), strict=True)
    row = {name: rounded(value) for name, value in row.items()}
    if journal:
        journal.append(row)
    return row


@contextmanager
def _progress(wanted: bool, total: int, waiting: int) -> Iterator[Callable[..., None]]:
    """Yield a function that updates the bar, with the arguments of Rich's `Progress.update`."""
    if not (wanted and waiting and sys.stderr and sys.stderr.isatty()):
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        yield partial(bar.update, bar.add_task("", total=total, completed=total - waiting))
