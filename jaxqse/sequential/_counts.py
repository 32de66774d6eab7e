"""A round's counts, in whatever form they come, as one checked array."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxqse._core._errors import InputError, explained
from jaxqse.hardware._counts import MOST_SHOTS, REGISTER_PREFIX, opened, value_counts, whole_shots
from jaxqse.hardware._results import CountSet, count_sets_in
from jaxqse.sequential._history import NAME, Setting

LEAKED = "leaked"  # the key of the shots that left the d levels


class _Row(dict[int, Any]):
    """Counts that came as a list, by their places in it."""


def as_table(source: Any, settings: Sequence[Setting], d: int) -> np.ndarray:
    """(settings, d + 1) counts, of which the last have leaked.

    Sets that carry a setting's name are matched by it, and others by their order.
    """
    with opened(source) as content:
        entries = _entries(content)
        if named := any(map(own_name, entries)):
            entries = _by_name(entries, settings)
        if len(entries) != len(settings):
            raise InputError(
                f"there are {len(entries)} sets of counts, and this round has {len(settings)} "
                "settings; give one set for each, in the order of ask()"
            )
        table = np.zeros((len(settings), d + 1), np.int64)
        for k, (entry, setting) in enumerate(zip(entries, settings, strict=True)):
            with explained(f"setting {k} ({setting.name})"):
                table[k] = checked_row(entry, setting, d)
        taken, asked = table.sum(1).tolist(), [setting.shots for setting in settings]
        if not named and taken != asked and sorted(taken) == sorted(asked):
            raise InputError(
                "the sets of counts have the shots that were asked for, but in another order; give "
                "them in the order of ask(), or by their settings' names"
            )
        return table


def counts_of_jobs(jobs: Iterable[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """The counts so far of each circuit, by its name, from the "jobs" in a learner's notes."""
    rows: dict[str, Any] = {}
    for job in jobs:
        for name, row in zip(job["names"], job.get("counts", ()), strict=False):
            rows[name] = rows.get(name, 0) + np.array(row)
    return rows


def keyed_by_circuit(content: Mapping[Any, Any]) -> list[tuple[str, Any]]:
    """The values whose keys hold a circuit's name, as its file's does. The rest are notes."""
    return [(name[0], item) for key, item in content.items() if (name := NAME.search(str(key)))]


def _entries(content: Any) -> list[Any]:
    """Each circuit's counts: a `CountSet`, or a row of numbers."""
    content = _listed(content)
    if isinstance(content, Mapping) and (keyed := keyed_by_circuit(content)):
        return [_named(entry, name) for name, item in keyed for entry in _entries([item])]
    if not isinstance(content, list):
        return count_sets_in(content)
    if _is_row(content):
        return [content]
    entries: list[Any] = []
    for item in map(_listed, content):
        if isinstance(item, str | os.PathLike):
            with opened(item) as inner:
                entries += _entries(inner)
        else:
            entries += [item] if _is_row(item) else count_sets_in(item)
    return entries


def _listed(value: Any) -> Any:
    """An array or a tuple as a list, and anything else as it is."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(x, Number) for x in value)


def _named(entry: Any, name: str) -> CountSet:
    """With this name for its register, unless it has a setting's name already."""
    if isinstance(entry, list):
        entry = CountSet(_Row(enumerate(entry)))
    if own_name(entry):
        return entry
    (_, size), *others = entry.registers or [(name, None)]
    if others:
        raise InputError(
            "the counts join several registers; give the measured one the setting's name"
        )
    return entry._replace(registers=[(name, size)])


def own_name(entry: Any) -> str | None:
    """The register of a set of counts, if jaxqse named it."""
    names = (str(name) for name, _ in getattr(entry, "registers", None) or ())
    return next((name for name in names if name.startswith(REGISTER_PREFIX)), None)


def _by_name(entries: list[Any], settings: Sequence[Setting]) -> list[Any]:
    """Sets with no name of ours are registers of the user's or a compiler's."""
    found: dict[Setting, Any] = {}
    by_name = {setting.name: setting for setting in settings}
    for entry in filter(own_name, entries):
        setting = setting_named(str(own_name(entry)), by_name)
        if found.setdefault(setting, entry) is not entry:
            raise InputError(
                f"there are two sets of counts for {setting.name}; give each setting's once"
            )
    if missing := [setting.name for setting in settings if setting not in found]:
        raise InputError(
            f"the counts of {len(missing)} of the {len(settings)} settings are missing, such as "
            f"{missing[0]}; give the whole round at once"
        )
    return [found[setting] for setting in settings]


def setting_named(name: str, settings: Mapping[str, Setting]) -> Setting:
    """The round's setting of this name; or else a refusal that says whose the counts are."""
    if name in settings:
        return settings[name]
    own = next(iter(settings))
    theirs, ours = NAME.fullmatch(name), NAME.fullmatch(own)
    if theirs and ours and theirs["round"] != ours["round"]:
        raise InputError(
            f"the counts belong to round {theirs['round']}, and round {ours['round']} is due"
        )
    raise InputError(
        "the counts belong to another experiment, or to a copy of this one whose earlier counts "
        f"differed: their register is {name}, not one like {own}"
    )


def checked_row(entry: Any, setting: Setting, d: int) -> list[int]:
    """A setting's d counts and then its leaked shots, from a `CountSet` or a row."""
    entry, leaked = _named(entry, setting.name), 0
    if isinstance(row := entry.counts, _Row):
        if len(row) not in (d, d + 1):
            raise InputError(f"it has {len(row)} counts, and d = {d}; give one for each outcome")
        entry = entry._replace(counts={LEAKED if k == d else k: n for k, n in row.items()})
    if isinstance(entry.counts, Mapping):
        shots = {key: whole_shots(key, count) for key, count in entry.counts.items()}
        leaked = sum(shots.pop(key) for key in list(shots) if _has_leaked(key, d))
        if leaked > MOST_SHOTS:
            raise InputError(f"{leaked:,} shots leaked; give at most 2^53")
        if not any(shots.values()):
            return [0] * d + [leaked]
        entry = entry._replace(counts=shots)
    values = +value_counts(entry, setting.name, (d - 1).bit_length())
    if max(values) >= d:
        raise InputError(
            f"the outcome {max(values)} does not exist at d = {d}; if it is a level to which "
            f'shots leak, give them under the key "{LEAKED}"'
        )
    return [*(values[outcome] for outcome in range(d)), leaked]


def _has_leaked(key: Any, d: int) -> bool:
    """Whether a key says so, or has a digit for each qubit, of which one is 2."""
    text = str(key).strip().lower()
    digits = re.fullmatch("[012]+", text) and 2 ** len(text) == d
    return text == LEAKED or bool(digits and "2" in text)
