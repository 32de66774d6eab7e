"""Which grid points a sweep file already holds."""

import warnings
from collections import defaultdict
from decimal import Decimal

from jaxqse.sweeps._rows import DIGITS, Row, rounded

# Rows that agree in these and in the amplitude hold the same numbers, so each is run once.
_SETTINGS = (
    "task", "method", "d", "queries", "shots", "seed", "source", "rank", "precision", "noise",
    "noise_strength",
)  # fmt: skip
_FEWEST_DIGITS = 3  # a row with fewer everywhere is more likely exact than rounded


def finished_rows(points: list[Row], rows: list[Row]) -> list[Row | None]:
    """For each point, the last row that holds it, also if another program has cut its digits."""
    held = defaultdict(list)
    for row in reversed(rows):
        held[_settings(row)].append(row)
    found = [_match(point["amplitude"], held[_settings(point)]) for point in points]
    pairs = zip(points, found, strict=True)
    if cut := sum(
        1 for point, row in pairs if row and rounded(row["amplitude"]) != point["amplitude"]
    ):
        warnings.warn(
            f"resumed {cut} of the rows with fewer digits than they were written with; "
            "for all the digits, run the sweep into a new file",
            stacklevel=2,
        )
    return found


def _settings(row: Row) -> tuple[object, ...]:
    return tuple(rounded(row[name]) for name in _SETTINGS)


def _match(amplitude: float | None, rows: list[Row]) -> Row | None:
    exact = [row for row in rows if rounded(row["amplitude"]) == amplitude]
    if exact or amplitude is None:
        return next(iter(exact), None)
    return next((row for row in rows if _is_rounding_of(amplitude, row)), None)


def _is_rounding_of(amplitude: float, row: Row) -> bool:
    """Whether the row shows this amplitude, to as many digits as its longest number has.

    A row as a sweep wrote it has errors of twelve digits, so its 0.5 does not stand for 0.52.
    """
    if row["source"] == "haar":  # the seed, d and the rank fix the amplitude
        return True
    cells = [Decimal(repr(x)).normalize().as_tuple() for x in row.values() if type(x) is float]
    digits = max(len(cell.digits) for cell in cells)
    decimals = max(-int(cell.exponent) for cell in cells)
    shown = float(f"{amplitude:.{digits}g}"), round(amplitude, decimals)
    return _FEWEST_DIGITS <= digits < DIGITS and row["amplitude"] in shown
