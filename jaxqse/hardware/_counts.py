"""The counts of one classical register, from whatever a backend, a sampler or a file holds."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from jaxqse._core._errors import InputError, explained
from jaxqse.hardware._results import FORMS, CountSet, PackedShots, count_sets_in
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


MOST_SHOTS = 2**53  # so that a count is exact as a float, and its sums fit in int64
_BITS = re.compile(r"(0b)?[01][01\s_]*")
_DECIMAL = re.compile(r"0|[1-9][0-9]{0,999}")
_BARE_HEXADECIMAL = re.compile(r"[0-9]*[a-f][0-9a-f]*", re.IGNORECASE)
_PREFIXED = re.compile(r"0[xX][0-9a-fA-F]+|0b(0|1[01]*)")  # as hex() and bin() write a number


def value_counts(count_set: CountSet, name: str, bits: int) -> Counter[int]:
    """How often the register `name`, of `bits` bits, held each value."""
    counts, registers = count_set.counts, count_set.registers or [(name, None)]
    unsized = bits if count_set.width is None else count_set.width
    sizes = [unsized if size is None else size for _, size in registers]
    place = [other for other, _ in registers].index(name)
    if sizes[place] != bits:
        raise _wrong_width(
            f"their register has {sizes[place]} bits, and this one's has {bits}",
            sizes[place] > bits,
        )
    width, below = sum(sizes), sum(sizes[:place])
    if isinstance(counts, PackedShots):
        counts = counts.counts(width)
    decimal = _are_decimal(counts, width)
    values: Counter[int] = Counter()
    for key, shots in counts.items():
        number = _number(key, width, decimal, named=count_set.registers is not None)
        values[number >> below & (2**bits - 1)] += whole_shots(key, shots)
    if not 0 < values.total() <= MOST_SHOTS:
        raise InputError(f"the counts hold {values.total():,} shots; give from 1 to 2^53")
    return values


def reversed_bits(value: int, bits: int) -> int:
    """The value of a register of `bits` bits, were it read from its other end."""
    return int(f"{value:0{bits}b}"[::-1], 2)


def _are_decimal(keys: Iterable[Any], width: int) -> bool:
    """Whether keys of digits are decimal, as JSON leaves a dictionary's integer keys.

    One key such as "10" cannot tell, so all are judged together.
    """
    texts = [key.strip() for key in keys if isinstance(key, str)]
    for key in texts:
        if _BARE_HEXADECIMAL.fullmatch(key) and not _BITS.fullmatch(key):
            raise InputError(
                f"the key {key!r:.40} is not a string of bits; if the keys are hexadecimal, start "
                "each with 0x"
            )
    digits = [key for key in texts if key.isdecimal()]
    proof = next((key for key in digits if not _BITS.fullmatch(key)), None)
    padded = next((key for key in digits if not _DECIMAL.fullmatch(key)), None)
    if proof is not None and padded is not None:
        raise InputError(
            f"the key {proof!r:.40} is not a string of bits, and with its leading zeros "
            f"{padded!r:.40} is not a decimal number; write every key the same way"
        )
    if proof is not None or padded is not None or all(len(key) == width for key in digits):
        return proof is not None
    longest = max(digits, key=len)
    if len(longest) > width:
        return False
    if all(int(key).bit_length() <= width for key in digits):
        raise InputError(
            f"keys such as {longest!r:.40} could be either decimal numbers or strings of bits "
            f"shorter than the register's {width}; if the counts are this experiment's, write each "
            f"key as {width} bits, or in hexadecimal with 0x"
        )
    if len(shortest := min(digits, key=len)) < len(longest):
        raise InputError(
            f"keys such as {shortest!r:.40} seem to be strings of bits that have lost their "
            f"leading zeros; if the counts are this experiment's, pad each to {width} bits"
        )
    return False


def _number(key: Any, width: int, decimal: bool, *, named: bool) -> int:
    """The `width` bits in one key."""
    text = key.strip() if isinstance(key, str) else key
    if isinstance(key, Integral) or (decimal and _DECIMAL.fullmatch(str(text))):
        number = int(text)
    elif isinstance(text, str) and _PREFIXED.fullmatch(text):
        number = int(text, 0)
    elif isinstance(text, str) and _BITS.fullmatch(text):
        return _bit_string(text, width, named)
    else:
        raise InputError(
            f"the key {key!r:.40} is not a string of bits or a number; give {FORMS}. "
            'In a file with other notes, put the counts under the key "counts"'
        )
    if number < 0 or number.bit_length() > width:
        raise _wrong_width(
            f"the {'decimal ' * decimal}key {key!r:.80} does not fit in this one's {width} bits",
            number > 0,
        )
    return number


def _bit_string(key: str, width: int, named: bool) -> int:
    """Spaces part registers. If they have no names, ours is the only one of its size."""
    fields = key.replace("_", "").removeprefix("0b").split()
    if not named and len(fields) > 1:
        fitting = [field for field in fields if len(field) == width]
        if len(fitting) != 1:
            raise InputError(
                f"the key {key!r:.80} has {len(fields)} registers, of which {len(fitting)} have "
                f"this experiment's {width} bits; give the whole result, which names them"
            )
        fields = fitting
    digits = "".join(fields)
    if len(digits) != width:
        raise _wrong_width(
            f"the key {key!r:.80} has {len(digits)} bits, and this one has {width}",
            len(digits) > width,
        )
    return int(digits, 2)


def _wrong_width(evidence: str, too_wide: bool) -> InputError:
    if too_wide:
        return InputError(
            f"the counts belong to another experiment, or join several registers: {evidence}; "
            "give the whole result of its circuit, or the counts of its register alone"
        )
    return InputError(
        f"the counts belong to another experiment: {evidence}; give the counts of its circuit, "
        "with any leading zeros"
    )


def whole_shots(key: Any, shots: Any) -> int:
    """The count of an outcome, which must be a whole number."""
    if isinstance(shots, str) and re.fullmatch(r"[0-9]{1,16}", shots):
        return int(shots)  # some services write 64-bit integers as text
    is_number = isinstance(shots, Real) and not isinstance(shots, bool)
    if is_number and shots >= 0 and shots % 1 == 0:
        return int(shots)
    fraction = is_number and abs(shots % 1) > 0
    raise InputError(
        f"the count of {key!r:.40} is {shots!r:.40}, not a whole number of shots; give raw counts"
        + (", since error bars cannot be made from probabilities" if fraction else "")
    )
