"""A round's counts, in whatever form they come, as one checked array."""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxqse._core._errors import InputError, explained
from jaxqse.hardware._counts import REGISTER_PREFIX, opened, value_counts
from jaxqse.hardware._results import CountSet, count_sets_in
from jaxqse.sequential._history import NAME, Setting


def as_table(source: Any, settings: Sequence[Setting], d: int) -> np.ndarray:
    """(settings, d) counts. Sets that carry a setting's name are matched by it, others by order."""
    with opened(source) as content:
        entries = _entries(content)
        if any(map(own_name, entries)):
            entries = _by_name(entries, settings)
        if len(entries) != len(settings):
            raise InputError(
                f"there are {len(entries)} sets of counts, and this round has {len(settings)} "
                "settings; give one set for each, in the order of ask()"
            )
        table = np.zeros((len(settings), d), np.int64)
        for k, (entry, setting) in enumerate(zip(entries, settings, strict=True)):
            with explained(f"setting {k} ({setting.name})"):
                table[k] = checked_row(entry, setting, d, "in the order of ask()")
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
        entry = CountSet(dict(enumerate(entry)))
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


def checked_row(entry: Any, setting: Setting, d: int, remedy: str) -> list[int]:
    """A setting's d counts, from a `CountSet` or a row. `remedy` is for a wrong total."""
    if isinstance(entry, list) and len(entry) != d:
        raise InputError(f"it has {len(entry)} counts, and d = {d}; give one for each outcome")
    values = +value_counts(_named(entry, setting.name), setting.name, (d - 1).bit_length())
    if max(values) >= d:
        raise InputError(f"the outcome {max(values)} does not exist at d = {d}")
    if values.total() != setting.shots:
        raise InputError(
            f"it has {values.total():,} shots, and {setting.shots:,} were asked for; check that "
            f"the counts are this round's, and {remedy}"
        )
    return [values[outcome] for outcome in range(d)]
