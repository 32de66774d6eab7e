"""Checking the package's shape annotations on every call, while the tests run.

jaxtyping's own import hook fails on Python 3.15, and would wrap functions that have no shapes.
"""

import ast
import re
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from typing import get_args

from beartype import beartype
from jaxtyping import AbstractArray, jaxtyped

SHAPED = re.compile(r"\w\[[\w. |]+, ['\"]")  # such as Float[Array, "d"]


def check_shapes():
    """Call this before any module with shape annotations is imported."""
    sys.meta_path.insert(0, Finder)


class Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        spec = PathFinder.find_spec(name, path) if name.startswith("jaxqse.") else None
        if spec is None or "from jaxtyping import" not in spec.loader.get_source(name):
            return None
        spec.loader = Loader(name, spec.origin)
        return spec


class Loader(SourceFileLoader):
    def exec_module(self, module):
        tree = ast.parse(self.get_source(self.name))
        for node in list(ast.walk(tree)):
            if any(SHAPED.search(ast.unparse(hint)) for hint in annotations(node)):
                decorator = ast.copy_location(ast.Name("_checked", ast.Load()), node)
                # Innermost on a function, below `jit`; outermost on a class, above `dataclass`.
                place = 0 if isinstance(node, ast.ClassDef) else len(node.decorator_list)
                node.decorator_list.insert(place, decorator)
        module._checked = jaxtyped(typechecker=shapes_only)
        exec(compile(tree, self.path, "exec"), vars(module))


def annotations(node):
    if isinstance(node, ast.ClassDef):
        return [line.annotation for line in node.body if isinstance(line, ast.AnnAssign)]
    if isinstance(node, ast.FunctionDef):
        hints = [arg.annotation for arg in ast.walk(node.args) if isinstance(arg, ast.arg)]
        return list(filter(None, [*hints, node.returns]))
    return []


def shapes_only(function):
    """Other annotations are left to mypy: the tests pass wrong types to see our own refusals."""
    hints = function.__annotations__
    function.__annotations__ = {name: hint for name, hint in hints.items() if has_shape(hint)}
    return beartype(function)


def has_shape(hint):
    shaped = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return shaped or any(map(has_shape, get_args(hint)))
