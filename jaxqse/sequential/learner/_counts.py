"""A round's counts, in whatever form they come, as one checked array."""

import os
from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxqse._core._errors import InputError, explained
from jaxqse.circuits.counts._readout import REGISTER_PREFIX, opened
from jaxqse.circuits.counts._sets import CountSet, count_sets_in
from jaxqse.circuits.counts._values import value_counts
from jaxqse.sequential.learner._settings import NAME, Setting


def as_table(source: Any, settings: Sequence[Setting], d: int) -> np.ndarray:
    """(settings, d) counts. Sets that carry a setting's name are matched by it, others by order."""
    with opened(source) as content:
        entries = _entries(content)
        if any(map(_own_name, entries)):
            entries = _by_name(entries, settings)
        if len(entries) != len(settings):
            raise InputError(
                f"there are {len(entries)} sets of counts, and this round has {len(settings)} "
                "settings; give one set for each, in the order of ask()"
            )
        table = np.zeros((len(settings), d), np.int64)
        for k, (entry, setting) in enumerate(zip(entries, settings, strict=True)):
            with explained(f"setting {k} ({setting.name})"):
                table[k] = _row(entry, setting, d)
        return table


def named_rows(
    content: Any, settings: Sequence[Setting], d: int
) -> Iterator[tuple[str, list[int]]]:
    """Some of a round's counts, from a file's contents, each set with its setting's name."""
    example = settings[0].name
    keyed = isinstance(content, Mapping) and all(map(NAME.fullmatch, content))
    if not all(isinstance(x, Mapping | list) for x in (content.values() if keyed else [content])):
        raise InputError(
            'a circuit\'s counts must be like {"0": 7, "1": 3}, or a list of its shots'
        )
    entries = (_entries if keyed else count_sets_in)(content) if content else []
    if not any(map(_own_name, entries)):
        raise InputError(
            f"it does not say which circuit any counts are from; name the file after its circuit, "
            f'as in {example}.json, or write {{"{example}": counts, …}}'
        )
    for setting, entry in _matched(entries, settings):
        with explained(f"the counts of {setting.name}"):
            row = _row(entry, setting, d, "take exactly that many")
        yield setting.name, row


def _entries(content: Any) -> list[Any]:
    """Each circuit's counts: a `CountSet`, or a row of numbers."""
    content = _listed(content)
    if isinstance(content, Mapping) and content and all(map(NAME.fullmatch, map(str, content))):
        return [_named(entry, name) for name, item in content.items() for entry in _entries([item])]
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
    if _own_name(entry):
        return entry
    (_, size), *others = entry.registers or [(name, None)]
    if others:
        raise InputError(
            "the counts join several registers; give the measured one the setting's name"
        )
    return entry._replace(registers=[(name, size)])


def _own_name(entry: Any) -> str | None:
    names = (str(name) for name, _ in getattr(entry, "registers", None) or ())
    return next((name for name in names if name.startswith(REGISTER_PREFIX)), None)


def _matched(entries: list[Any], settings: Sequence[Setting]) -> Iterator[tuple[Setting, Any]]:
    """Each named entry with its setting. The rest are registers of the user's or a compiler's."""
    by_name = {setting.name: setting for setting in settings}
    for entry in entries:
        if name := _own_name(entry):
            if name not in by_name:
                raise InputError(_whose(name, settings[0].name))
            yield by_name[name], entry


def _by_name(entries: list[Any], settings: Sequence[Setting]) -> list[Any]:
    found: dict[Setting, Any] = {}
    for setting, entry in _matched(entries, settings):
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


def _whose(name: str, own: str) -> str:
    theirs, ours = NAME.fullmatch(name), NAME.fullmatch(own)
    if theirs and ours and theirs["tag"] == ours["tag"] and theirs["round"] != ours["round"]:
        return f"the counts belong to round {theirs['round']}, and round {ours['round']} is due"
    return f"the counts belong to another experiment: their register is {name}, not one like {own}"


def _row(entry: Any, setting: Setting, d: int, remedy: str = "in the order of ask()") -> list[int]:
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
