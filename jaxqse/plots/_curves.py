"""Rows gathered into curves of error against queries, and what is read off those curves."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse.sweeps._file import ADDED, COLUMNS, ERRORS, STATISTICS, Row, digest_of, read_sweep

ALL_DIMENSIONS = 0  # the d of a series that runs along d


class Series(NamedTuple):
    """What the rows of one curve share."""

    task: str
    method: str
    access: str
    d: int
    rank: int | None
    amplitude: float | None
    noise: str | None
    noise_strength: float | None


@dataclass(frozen=True)
class Curve:
    """Errors by rising budget of queries. A missing or zero error is NaN, as log axes need.

    A method may leave part of a budget unspent. Under noise, errors are those of conclusive runs.
    """

    series: Series
    queries: np.ndarray
    exact: np.ndarray
    observed: np.ndarray
    spread: np.ndarray
    variants: np.ndarray
    haar: bool

    @property
    def errors(self) -> np.ndarray:
        """The exact error where there is one, and otherwise the observed."""
        return np.where(np.isnan(self.exact), self.observed, self.exact)

    def slope(self, low: float = 0, high: float = math.inf) -> float | None:
        """The exponent of n, fitted for low ≤ n ≤ high."""
        errors = self.errors
        inside = (self.queries >= low) & (self.queries <= high) & ~np.isnan(errors)
        if inside.any():  # the step between two variants of a method is no part of its scaling
            inside &= self.variants == self.variants[inside][-1]
        return fit_exponent(self.queries[inside], errors[inside])

    def queries_for(self, error: float) -> float | None:
        """The n beyond which the curve stays within `error`, if the grid brackets it."""
        known = ~np.isnan(self.errors)
        n, errors, variants = self.queries[known], self.errors[known], self.variants[known]
        above = np.flatnonzero(errors > error)
        if not above.size or (k := above[-1]) + 1 == len(n) or variants[k] != variants[k + 1]:
            return None
        step = math.log(errors[k] / error) / math.log(errors[k] / errors[k + 1])
        return float(n[k] * (n[k + 1] / n[k]) ** step)


def fit_exponent(x: Any, y: Any) -> float | None:
    """The least-squares p in y = C xᵖ; None without two different x."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if len(set(x)) > 1 else None


def as_rows(results: Any) -> list[Row]:
    """The rows of a sweep's result, a file, a pandas table or a list of rows."""
    if isinstance(results, str | os.PathLike):
        results = read_sweep(results)
    elif hasattr(results, "to_dict"):
        results = results.to_dict("records")
    results = getattr(results, "rows", results)
    rows = list(results) if isinstance(results, Iterable) else [results]
    needed = COLUMNS.keys() - set(ADDED)  # rows of format 1 are as good
    if not all(isinstance(row, Mapping) and row.keys() >= needed for row in rows):
        raise InputTypeError(
            "results must be a sweep's result, its file, or rows with all its columns"
        )
    if not rows:
        raise InputError("there are no rows to plot")
    return [{name: _typed(name, row.get(name)) for name in COLUMNS} for row in rows]


def of_methods(rows: list[Row], names: list[str]) -> list[Row]:
    """The rows of these methods, in this order. "all" stands for every one that has rows."""
    held = list(dict.fromkeys(row["method"] for row in rows))
    for name in names:
        if name not in (*held, "all"):
            raise InputError(f"no row has the method {name!r}; choose from {', '.join(held)}")
    order = dict.fromkeys(each for name in names for each in (held if name == "all" else [name]))
    return [row for name in order for row in rows if row["method"] == name]


def curves(rows: list[Row], statistic: str) -> list[Curve]:
    """One curve for each series. Of several rows at one n, the last with the most shots is used."""
    if statistic not in STATISTICS:
        raise InputError(f"statistic must be one of {', '.join(STATISTICS)}; got {statistic!r}")
    chosen: dict[Series, dict[int, Row]] = {}
    for row in rows:
        points = chosen.setdefault(Series(*(row[name] for name in Series._fields)), {})
        if row["shots"] >= points.get(row["queries"], row)["shots"]:
            points[row["queries"]] = row
    found = [_curve(series, points, statistic) for series, points in chosen.items()]
    found = [curve for curve in found if not np.isnan(curve.errors).all()]
    if not found:
        raise InputError(f"no row has a {statistic} error above 0, so there is nothing to plot")
    return found


def _curve(series: Series, points: dict[int, Row], statistic: str) -> Curve:
    rows = [points[n] for n in sorted(points)]

    def cells(name: str | None) -> np.ndarray:
        return np.array([(name and row[name]) or math.nan for row in rows], float)

    error = ERRORS[series.task]
    means = (f"expected_{error}", f"mean_{error}", "standard_error")
    exact, observed, spread = map(cells, means if statistic == "mean" else (None, statistic, None))
    variants = np.array(["" if digest_of(row) else row["variant"] or "" for row in rows])
    haar = all(row["source"] == "haar" for row in rows)
    return Curve(series, cells("queries"), exact, observed, spread, variants, haar)


def _typed(name: str, value: Any) -> Any:
    """pandas marks an empty cell with NaN, and turns a column of integers that has one to float."""
    empty = value is None or (isinstance(value, float) and math.isnan(value))
    return None if empty else COLUMNS[name](value)
