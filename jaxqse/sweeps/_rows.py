"""The sweep format: its columns, and one row as text. Importing this must not import JAX."""

import csv
import io
from collections.abc import Mapping
from typing import Any

VERSION = 2
DIGITS = 12
PRECISIONS = ("float32", "float64")
QUANTILES = {"median": 0.5, "quantile_90": 0.9, "quantile_95": 0.95, "quantile_99": 0.99}
STATISTICS = ("mean", *QUANTILES)

# The error of one shot in each task, as it appears after `expected_` and `mean_`.
ERRORS = {"state": "infidelity", "amplitude": "amplitude_error"}

COLUMNS: dict[str, type] = {
    "format_version": int,
    "task": str,
    "method": str,
    "access": str,
    "variant": str,
    "d": int,
    "queries": int,
    "queries_used": int,
    "shots": int,
    "seed": int,
    "source": str,
    "rank": int,
    "amplitude": float,
    "expected_infidelity": float,
    "mean_infidelity": float,
    "expected_amplitude_error": float,
    "mean_amplitude_error": float,
    "standard_error": float,
    **dict.fromkeys(QUANTILES, float),
    "noise": str,
    "noise_strength": float,
    "conclusive": float,
    "jaxqse_version": str,
    # Last, because no prefix of its values is a value: a row cut anywhere is seen to be cut.
    "precision": str,
}
ADDED = ("noise", "noise_strength", "conclusive")  # the columns that version 1 lacks
LAYOUTS = {1: [name for name in COLUMNS if name not in ADDED], VERSION: list(COLUMNS)}
HEADERS = {version: ",".join(names).encode() + b"\n" for version, names in LAYOUTS.items()}
HEADER = HEADERS[VERSION]

Row = dict[str, Any]


def rounded(value: Any) -> Any:
    """A cell as the file keeps it. Twelve digits survive spreadsheets and hide summation order."""
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


def format_row(row: Mapping[str, Any]) -> bytes:
    """One line of the file. None is an empty cell."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(rounded(row[name]) for name in COLUMNS)
    return line.getvalue().encode()
