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
        if any(_own_name(entry) for entry in entries):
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
    by_name, example = {setting.name: setting for setting in settings}, settings[0].name
    keyed = isinstance(content, Mapping) and all(map(NAME.fullmatch, content))
    if not all(isinstance(x, Mapping | list) for x in (content.values() if keyed else [content])):
        raise InputError(
            'a circuit\'s counts must be like {"0": 7, "1": 3}, or a list of its shots'
        )
    entries = (_entries if keyed else count_sets_in)(content) if content else []
    if not (named := [(name, entry) for entry in entries if (name := _own_name(entry))]):
        raise InputError(
            f"it does not say which circuit any counts are from; name the file after its circuit, "
            f'as in {example}.json, or write {{"{example}": counts, …}}'
        )
    for name, entry in named:
        if name not in by_name:
            raise InputError(_whose(name, example))
        with explained(f"the counts of {name}"):
            row = _row(entry, by_name[name], d, "take exactly that many")
        yield name, row


def _entries(content: Any) -> list[Any]:
    """Each circuit's counts: a `CountSet`, or a row of numbers."""
    if isinstance(content, np.ndarray | jax.Array):
        content = np.asarray(content).tolist()
    if isinstance(content, Mapping) and content and all(map(NAME.fullmatch, map(str, content))):
        return [
            CountSet(_keyed(entry), [(name, None)]) if isinstance(entry, list) else
            entry if _own_name(entry) else _renamed(entry, name)
            for name, item in content.items()
            for entry in _entries([item])
        ]  # fmt: skip
    if not isinstance(content, list | tuple) or all(isinstance(x, Number) for x in content):
        return [list(content)] if isinstance(content, list | tuple) else count_sets_in(content)
    entries: list[Any] = []
    for item in content:
        item = np.asarray(item).tolist() if isinstance(item, np.ndarray | jax.Array) else item
        if isinstance(item, list | tuple) and all(isinstance(x, Number) for x in item):
            entries.append(list(item))
        elif isinstance(item, str | os.PathLike):
            with opened(item) as inner:
                entries += _entries(inner)
        else:
            entries += count_sets_in(item)
    return entries


def _keyed(row: list[Any]) -> dict[int, Any]:
    return dict(enumerate(row))


def _renamed(entry: CountSet, name: str) -> CountSet:
    _check_one_register(entry)
    return entry._replace(registers=[(name, entry.registers[0][1] if entry.registers else None)])


def _check_one_register(entry: CountSet) -> None:
    if entry.registers and len(entry.registers) > 1:
        raise InputError(
            "the counts join several registers; give the measured one the setting's name"
        )


def _own_name(entry: Any) -> str | None:
    names = (str(name) for name, _ in getattr(entry, "registers", None) or ())
    return next((name for name in names if name.startswith(REGISTER_PREFIX)), None)


def _by_name(entries: list[Any], settings: Sequence[Setting]) -> list[Any]:
    found: dict[str, Any] = {}
    wanted = {setting.name for setting in settings}
    for entry in entries:
        if (name := _own_name(entry)) is None:
            continue  # a register of the user's or the compiler's own
        if name not in wanted:
            raise InputError(_whose(name, settings[0].name))
        if found.setdefault(name, entry) is not entry:
            raise InputError(f"there are two sets of counts for {name}; give each setting's once")
    if missing := [setting.name for setting in settings if setting.name not in found]:
        raise InputError(
            f"the counts of {len(missing)} of the {len(settings)} settings are missing, such as "
            f"{missing[0]}; give the whole round at once"
        )
    return [found[setting.name] for setting in settings]


def _whose(name: str, own: str) -> str:
    theirs, ours = NAME.fullmatch(name), NAME.fullmatch(own)
    if theirs and ours and theirs["tag"] == ours["tag"] and theirs["round"] != ours["round"]:
        return f"the counts belong to round {theirs['round']}, and round {ours['round']} is due"
    return f"the counts belong to another experiment: their register is {name}, not one like {own}"


def _row(entry: Any, setting: Setting, d: int, remedy: str = "in the order of ask()") -> list[int]:
    if isinstance(entry, list):
        if len(entry) != d:
            raise InputError(f"it has {len(entry)} counts, and d = {d}; give one for each outcome")
        entry = CountSet(_keyed(entry))
    if not _own_name(entry):
        entry = _renamed(entry, setting.name)
    values = +value_counts(entry, setting.name, (d - 1).bit_length())
    if max(values) >= d:
        raise InputError(f"the outcome {max(values)} does not exist at d = {d}")
    if values.total() != setting.shots:
        raise InputError(
            f"it has {values.total():,} shots, and {setting.shots:,} were asked for; check that "
            f"the counts are this round's, and {remedy}"
        )
    return [values[outcome] for outcome in range(d)]
