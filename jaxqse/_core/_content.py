"""Remembering what follows from arrays, which cannot be hashed and must not be kept alive."""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqse._core._cache import cached
from jaxqse._core._jax_internals import untraced
from jaxqse._core._tracing import is_traced

T = TypeVar("T")

_notes: dict[int, dict[Hashable, Any]] = {}


@dataclass(frozen=True)
class _Content:
    digests: Hashable
    lent: list[Any] = field(compare=False)  # the tree itself, until the function takes it


def cached_by_content(function: Callable[..., T]) -> Callable[..., T]:
    """`cached`, where the first argument is a tree of arrays, known by their digests.

    The function runs outside any caller's `jit`. A JAX array that it returns must not reach a user,
    who could delete or donate it. A traced tree has no digest, and is only passed on.
    """

    @cached
    def of_content(content: _Content, *args: Hashable) -> T:
        with untraced():
            return function(content.lent.pop(), *args)

    @functools.wraps(function)
    def remembering(tree: Any, *args: Hashable) -> T:
        if is_traced(tree):
            return function(tree, *args)
        leaves, structure = jax.tree.flatten(tree)
        digests = (structure, jax.dtypes.canonicalize_dtype(float), *map(_digest, leaves))
        return of_content(_Content(digests, [tree]), *args)

    return remembering


def notes_on(array: Any) -> dict[Hashable, Any]:
    """Facts about this very array, which last as long as it does. One that can change has none."""
    frozen = isinstance(array, np.ndarray) and array.flags.owndata and not array.flags.writeable
    if not (frozen or isinstance(array, jax.Array)):
        return {}
    if id(array) not in _notes:
        weakref.finalize(array, _notes.pop, id(array), None)
    return _notes.setdefault(id(array), {})


def _digest(array: Any) -> Hashable:
    if "digest" not in (notes := notes_on(array)):
        host = np.asarray(array, order="C")
        notes["digest"] = host.dtype, host.shape, hashlib.sha256(host.data).digest()
    return notes["digest"]
