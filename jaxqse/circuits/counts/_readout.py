"""Choosing a register's counts among all that a result holds."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxqse._core._errors import InputError, explained
from jaxqse.circuits.counts._sets import CountSet, count_sets_in
from jaxqse.circuits.counts._values import value_counts
from jaxqse.inputs._register import listed
from jaxqse.inputs.files._records import read_record

REGISTER_PREFIX = "qse_"  # of every register that jaxqse names


def register_counts(source: Any, name: str, bits: int) -> Counter[int]:
    """How often the register `name`, of `bits` bits, held each value in the one circuit with it.

    Counts that name no register are taken for this one's.
    """
    with opened(source) as content:
        own = _sets_with_register(count_sets_in(content), name)
        if len(own) > 1:
            raise InputError(
                f"there are {len(own)} sets of counts that could be this experiment's, and their U "
                "may differ; decode one at a time, and give combine the list"
            )
        return value_counts(own[0], name, bits)


@contextmanager
def opened(source: Any) -> Iterator[Any]:
    """An object as it is, or a file's contents; a refusal in the block then names the file."""
    if isinstance(source, str | os.PathLike):
        with explained(f"cannot decode {os.fspath(source)}"):
            yield read_record(source)
    else:
        yield source


def _sets_with_register(count_sets: list[CountSet], name: str) -> list[CountSet]:
    """Those that have the register `name`, or do not say which they have, in the job's order."""
    if own := [r for r in count_sets if r.registers is None or name in dict(r.registers)]:
        return own
    if not count_sets:
        raise InputError("the result holds no counts; check that the job succeeded")
    found = dict.fromkeys(
        other for count_set in count_sets for other, _ in count_set.registers or ()
    )
    remedy = "decode them with the experiment that was run"
    if not any(str(other).startswith(REGISTER_PREFIX) for other in found):
        remedy = "if a compiler renamed the register, give a plain dictionary of its counts"
    raise InputError(
        f"the counts belong to another experiment: their register is {listed(found)}, and this "
        f"one's is {name}; {remedy}"
    )
