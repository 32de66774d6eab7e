"""What tells a sweep's curves apart: their words in titles and legends, and their looks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxqse.baselines._registry import METHODS
from jaxqse.plots._curves import ALL_DIMENSIONS, Series
from jaxqse.plots._figures import style

_ACCESS = {
    "copies": r"$U|d\rangle$ only",
    "forward": "$U$",
    "forward+conjugate": "$U, U^*$",
    "forward+inverse": r"$U, U^\dagger$",
}
_SETTINGS = ("d", "rank", "amplitude", "noise")


class Naming(NamedTuple):
    """A title for each panel, a label for each series, and a look for each label."""

    titles: list[str]
    labels: dict[Series, str]
    looks: dict[str, dict[str, Any]]


def naming(panels: Sequence[Sequence[Series]], method_name: Callable[[Series], str]) -> Naming:
    """Labels hold the settings that differ within some panel, and titles hold the rest."""

    def words(one: Series, names: Sequence[str]) -> list[str]:
        texts = (method_name(one) if name == "method" else _setting(one, name) for name in names)
        return [text for text in texts if text]

    def varies(name: str) -> bool:
        return any(len({tuple(words(one, [name])) for one in panel}) > 1 for panel in panels)

    series = [one for panel in panels for one in panel]
    varying = [name for name in _SETTINGS if varies(name)]
    a_panel_each = varying and not varies("method") and len({one.method for one in series}) > 1
    varying = varying if a_panel_each else ["method", *varying]
    fixed = [name for name in ("method", *_SETTINGS) if name not in varying]
    labels = {one: ", ".join(words(one, varying)) or "no noise" for one in series}
    # A method keeps its look from figure to figure, unless it appears twice in one.
    methods = {label: one.method for one, label in labels.items()}
    own = len(set(methods.values())) == len(methods) and set(methods.values()) <= set(METHODS)
    looks = {
        label: style(list(METHODS).index(method) if own else k)
        for k, (label, method) in enumerate(methods.items())
    }
    return Naming([", ".join(words(panel[0], fixed)) for panel in panels], labels, looks)


def short_name(one: Series) -> str:
    """A method's name in code, and the queries that it makes."""
    return f"{_escaped(one.method)} ({_ACCESS.get(one.access, _escaped(one.access))})"


def plain_name(one: Series) -> str:
    """What a method is, in words that need no manual. Its name follows if they lack it."""
    if one.method not in METHODS:
        return short_name(one)
    label = METHODS[one.method].label
    label = label.replace("U†", r"$U^\dagger$").replace("U*", "$U^*$").replace(" U", " $U$")
    return label if one.method in label else f"{label} ({one.method})"


def _setting(one: Series, name: str) -> str | None:
    if (value := getattr(one, name)) is None or (name == "d" and value == ALL_DIMENSIONS):
        return None
    if name == "noise":
        channel = _escaped(value)
        return channel if one.noise_strength is None else f"{channel} {one.noise_strength:g}"
    return f"{'$d$' if name == 'd' else name} = {value:{'.4g' if name == 'amplitude' else ''}}"


def _escaped(text: str) -> str:
    return text.replace("$", r"\$")
