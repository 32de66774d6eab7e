"""The counts in a round's folder: JSON or CSV, in any file that says which circuit they are of."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from jaxqse._core._errors import InputError, explained
from jaxqse.hardware._results import CountSet, count_sets_in
from jaxqse.inputs.files._decoding import plain_text
from jaxqse.inputs.files._records import MOST_BYTES, parse_json, read_record
from jaxqse.sequential._counts import LEAKED, checked_row, keyed_by_circuit, own_name, setting_named
from jaxqse.sequential._history import NAME, Setting

# Titles in a table's header. "shots" may also be a circuit's total, so it comes last.
_OUTCOME, _COUNTS = "outcome|bit|result|state|key|measure", ("count|freq|occur|^n$", "shots")
_WHOLE = re.compile(r"\d{1,15}([.,]00?|([.,]\d+)?[eE]\+?\d\d?)?")  # 1.000 may be a thousand
_TOTAL = re.compile(r"\b((sub)?total|sum)s?\b", re.IGNORECASE)
_BITS = re.compile(r"(?:\||counts?[_ ]?|n_?)?(\d+|leaked)[>⟩]?")

# A circuit's name, and its counts: a `CountSet`, or a list of numbers.
Found = tuple[str, Any]


def counts_in(
    folder: Path, settings: Sequence[Setting], d: int
) -> tuple[dict[str, list[int]], list[Path]]:
    """Each `checked_row` that there is, by its setting's name; and the files that hold none."""
    files = sorted(p for p in folder.glob("[!.]*") if p.is_file() and p.suffix.lower() != ".qasm")
    by_name, found = {setting.name: setting for setting in settings}, []
    for path in files:
        with _blaming(path):
            found += [(path, setting_named(name, by_name), x) for name, x in _in_file(path)]
    readings = [_readings(entry, d) for _, _, entry in found if isinstance(entry, list)]
    kinds = {kind for own in readings if len(own) == 1 for kind in own}
    rows: dict[str, list[int]] = {}
    origins: dict[str, Path] = {}
    for path, setting, entry in found:
        with _blaming(path), explained(f"the counts of {setting.name}"):
            if isinstance(entry, list):
                entry = _from_numbers(entry, setting, d, kinds)
            row = checked_row(entry, setting, d)
            if rows.setdefault(setting.name, row) != row:
                raise InputError(f"{origins[setting.name].name} holds other counts for it")
        origins[setting.name] = path
    used = {path for path, _, _ in found}
    return rows, [path for path in files if path not in used]


def _blaming(path: Path) -> Any:
    return explained(f"cannot use {path}", "; mend or remove that file, and run this again")


def _in_file(path: Path) -> list[Found]:
    """A file that names no circuit is the user's own affair, even if it is damaged."""
    kind, named = path.suffix.lower(), NAME.search(path.name)
    if kind not in (".json", ".csv", ".tsv") or path.stat().st_size > MOST_BYTES:
        return []
    text = ""
    with nullcontext() if named else suppress(InputError):
        text = plain_text("it", path.read_bytes())
    if not (named or NAME.search(text)):
        return []
    if kind != ".json":
        return _in_table(text, named[0] if named else None)
    try:
        found = list(_in_json(content := read_record(path)))
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    return found if found or not named else list(_of_circuit(named[0], content))


def _in_json(content: Any) -> Iterator[Found]:
    """Counts under a circuit's name or beside it, or in a result that names its registers."""
    if isinstance(content, str) and content.startswith(("{", "[")) and NAME.search(content):
        content = parse_json(content)  # it was kept as json.dumps gave it
    if isinstance(content, list):
        yield from (found for item in content for found in _in_json(item))
    if not isinstance(content, Mapping):
        return
    names = {
        x[0] for value in content.values() if isinstance(value, str) and (x := NAME.search(value))
    }
    if "__type__" in content or {"header", "data"} <= content.keys():
        yield from ((str(own_name(x)), x) for x in count_sets_in(content) if own_name(x))
    elif keyed := keyed_by_circuit(content):
        yield from (found for name, item in keyed for found in _of_circuit(name, item))
    elif len(names) == 1 and isinstance(
        item := content.get("counts", content.get("result")), Mapping | list
    ):
        yield from _of_circuit(names.pop(), item)
    else:
        yield from _in_json(list(content.values()))


def _of_circuit(name: str, item: Any) -> Iterator[Found]:
    """Whatever stands for one circuit. A job's id, or other notes on it, are no counts."""
    if isinstance(item, Mapping) and isinstance(item.get("counts"), list):
        item = item["counts"]
    if isinstance(item, list) and all(isinstance(x, list) and len(x) == 1 for x in item):
        item = [bit for (bit,) in item]  # one qubit's shots, as Cirq and Braket give them
    if isinstance(item, list) and all(isinstance(x, int | float) for x in item):
        yield name, item
    elif isinstance(item, list) or (isinstance(item, Mapping) and not _is_note(item)):
        sets = count_sets_in(item)
        yield from ((own_name(x) or name, x) for x in list(filter(own_name, sets)) or sets)


def _is_note(item: Mapping[str, Any]) -> bool:
    plain = not any(isinstance(value, Mapping | list) for value in item.values())
    ours = ("counts", "result", LEAKED)
    return plain and all(key[:1].isalpha() and key not in ours for key in item)


def _readings(numbers: list[Any], d: int) -> dict[str, list[Any]]:
    """The rows that a list could stand for: as "shots", and as "counts". A qubit's 2 has leaked."""
    shots = [numbers.count(outcome) for outcome in range(d)] + [numbers.count(2) * (d == 2)]
    readings = {"shots": shots} if sum(shots) == len(numbers) else {}
    return readings | ({"counts": [*numbers, 0][: d + 1]} if len(numbers) in (d, d + 1) else {})


def _from_numbers(numbers: list[Any], setting: Setting, d: int, kinds: set[str]) -> list[Any]:
    """Where a list could be either, the `kinds` of the round's others tell, or else its total."""
    if not (readings := _readings(numbers, d)):
        raise InputError(
            f"a list must have one outcome from 0 to {d - 1} for each shot, or else {d} counts"
        )
    rows = list(readings.values())
    alike = [row for kind, row in readings.items() if kind in kinds]
    for fitting in (rows, alike, [row for row in rows if sum(row) == setting.shots]):
        if len(set(map(tuple, fitting))) == 1:
            return fitting[0]
    raise InputError(
        f"{numbers} could be a list of shots or a list of counts; write the counts as "
        f'{{"{0:0{d.bit_length() - 1}b}": 7, …}}, or each shot as a string'
    )


def _in_table(text: str, name: str | None) -> list[Found]:
    """Each row names its circuit, unless the file has the `name` of one."""
    lines = text.splitlines()
    delimiter = max("\t;,", key=lambda mark: sum(mark in line for line in lines))
    try:
        table = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not CSV ({error})") from None
    counts: dict[str, Counter[str]] = {}
    header: list[str] = []
    skipped: dict[str, int] = {}  # for each circuit, a line of its that gave no count
    for line, row in enumerate(table, 1):
        cells = [cell.strip(" \t'\"=") for cell in row]  # such marks keep a spreadsheet's zeros
        if found := NAME.search(" ".join(cells)):
            circuit = found[0]
        elif name and any(map(str.isdecimal, cells)):
            circuit = name
        elif counts and _in_row(header, cells) and not _TOTAL.search(" ".join(cells)):
            raise InputError(f"line {line} has counts, and does not name their circuit")
        else:
            header = cells if sum(map(bool, cells)) > 1 and not counts else header
            continue
        if not (pairs := _in_row(header, cells)) and not _TOTAL.search(" ".join(cells)):
            skipped[circuit] = line
        for outcome, count in pairs:
            if not _WHOLE.fullmatch(count) or (shots := float(count.replace(",", "."))) % 1:
                raise InputError(f"line {line}: {count!r:.40} is not a whole number of shots")
            counts.setdefault(circuit, Counter())[outcome] += int(shots)
    # Any number of shots is taken, so nothing else would show that some were left out.
    if circuit_lines := [line for circuit, line in skipped.items() if circuit in counts]:
        raise InputError(f"line {min(circuit_lines)} has no outcome that can be read")
    return [(circuit, CountSet(own)) for circuit, own in counts.items()]


def _in_row(header: list[str], cells: list[str]) -> list[tuple[str, str]]:
    """Outcomes and their counts: a column for each, or a column for each outcome."""
    titled = [(t, x) for t, x in zip_longest(header, cells, fillvalue="") if not NAME.search(x)]

    def under(pattern: str) -> list[str]:
        return [cell for title, cell in titled if re.search(pattern, title, re.IGNORECASE)]

    wide = [(bits[1], cell) for title, cell in titled if (bits := _BITS.fullmatch(title.lower()))]
    if len(wide) > 1:
        return [(outcome, count) for outcome, count in wide if count]
    outcomes = under(f"^(?!.*qubit).*({_OUTCOME})")
    outcomes = [cell for cell in outcomes if cell[:1].isdecimal() or cell.lower() == LEAKED]
    counts = under(_COUNTS[0]) or under(_COUNTS[1])
    if len(outcomes) == 1:
        return [(outcomes[0], counts[0] if counts else "1")]  # with no count, a row is a shot
    numbers = [cell for _, cell in titled if cell[:1].isdecimal()]
    return [(numbers[0], numbers[1])] if len(numbers) == 2 and counts in ([], numbers[1:]) else []
