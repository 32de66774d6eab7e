"""Checking the package's shape annotations on every call, while the tests run."""

from pathlib import Path
from typing import get_args

from beartype import beartype
from jaxtyping import AbstractArray, install_import_hook

ROOT = Path(__file__).parents[1]


def check_shapes():
    """Watch each module that has shape annotations. Call this before any is imported."""
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in ROOT.glob("jaxqse/**/_*.py")
        if "from jaxtyping import" in path.read_text("utf-8")
    ]
    install_import_hook(modules, "tests.shapes.shapes_only")


def shapes_only(function):
    """Other annotations are left to mypy: the tests pass wrong types to see our own refusals."""
    hints = function.__annotations__
    function.__annotations__ = {name: hint for name, hint in hints.items() if has_shape(hint)}
    return beartype(function)


def has_shape(hint):
    shaped = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return shaped or any(map(has_shape, get_args(hint)))
