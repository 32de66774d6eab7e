"""The counts of one classical register, from whatever a backend, a sampler or a file holds.

Qiskit's objects are recognised by their attributes, so that none of Qiskit is imported.
"""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from jaxqse._core._errors import InputError, InputTypeError, LimitError, explained
from jaxqse.inputs._formats import decode
from jaxqse.inputs._register import listed

REGISTER_PREFIX = "qse_"
MOST_BYTES = 400_000_000
MOST_SHOTS = 2**53  # so that a count is exact as a float, and its sums fit in int64
_FORMS = 'Qiskit\'s counts such as {"010": 7, "100": 3}, a result, or a JSON file of counts'


class _Report(NamedTuple):
    """One circuit's counts, and its registers' names and sizes from bit 0 up, where known."""

    counts: Any
    registers: Sequence[tuple[str, int | None]] | None = None


def register_counts(source: Any, name: str, bits: int) -> Counter[int]:
    """How often the register `name`, of `bits` bits, held each value."""
    in_file = isinstance(source, str | os.PathLike)
    with explained(f"cannot decode {os.fspath(source)}") if in_file else nullcontext():
        counts, registers = _own_report(_reports(read_record(source) if in_file else source), name)
        values: Counter[int] = Counter()
        for key, shots in counts.items():
            values[_value(key, registers, name, bits)] += _shots(key, shots)
        if not 0 < values.total() <= MOST_SHOTS:
            raise InputError(f"the counts hold {values.total():,} shots; give from 1 to 2^53")
        return values


def read_record(path: str | os.PathLike[str]) -> Any:
    """The value in a JSON file of any common encoding."""
    if Path(path).stat().st_size > MOST_BYTES:
        raise LimitError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    text = decode("it", Path(path).read_bytes())
    with explained("it is damaged, or is not JSON", "; json.dump writes a file that can be read"):
        try:
            return json.loads(text, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            raise InputError(str(error)) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"the key {key!r:.40} occurs twice")
    return record


def _reports(source: Any) -> list[_Report]:
    """Every set of counts in `source`, which may hold several circuits or registers."""
    if hasattr(source, "get_int_counts"):  # a sampler's BitArray
        if source.size > 1:
            raise InputError(
                f"the result holds {source.size} sets of parameter values, each with its own U; "
                "decode one at a time, as in result[0].data[register][0]"
            )
        return [_Report(source.get_counts())]
    if hasattr(source, "results") and hasattr(source, "to_dict"):  # a backend's Result
        return _reports(source.to_dict())
    if hasattr(source, "join_data"):  # a sampler's result for one circuit
        return _reports(source.data)
    if isinstance(source, Mapping):
        return _in_mapping(source)
    if hasattr(source, "items") and hasattr(source, "shape") and not hasattr(source, "dtype"):
        return _by_register(dict(source.items()))  # a sampler's DataBin
    if isinstance(source, list | tuple) and all(isinstance(shot, str) for shot in source):
        return [_Report(Counter(source))]
    if isinstance(source, list | tuple) or type(source).__name__ == "PrimitiveResult":
        return [report for item in source for report in _reports(item)]
    remedy = "its .result()" if hasattr(source, "result") else _FORMS
    raise InputTypeError(f"counts cannot be read from {type(source).__name__}; give {remedy}")


def _in_mapping(record: Mapping[Any, Any]) -> list[_Report]:
    if isinstance(record.get("results"), list):  # Result.to_dict()
        return _reports(record["results"])
    if isinstance(record.get("data"), Mapping):  # one of its circuits
        counts, header = record["data"].get("counts"), record.get("header")
        sizes = header.get("creg_sizes") if isinstance(header, Mapping) else None
        return [_Report(counts, _registers(sizes))] if isinstance(counts, Mapping) else []
    if isinstance(record.get("counts"), Mapping | list):
        name, reports = record.get("register"), _reports(record["counts"])
        return _by_register({name: record["counts"]}) if isinstance(name, str) else reports
    if record.get("format") == "jaxqse-experiment":
        raise InputError("it is a description, and the counts of its circuit are needed")
    if record and all(
        isinstance(x, Mapping | list) or hasattr(x, "num_bits") for x in record.values()
    ):
        return _by_register(record)
    return [_Report(record, _registers(getattr(record, "creg_sizes", None)))]


def _by_register(record: Mapping[Any, Any]) -> list[_Report]:
    return [
        _Report(report.counts, [(name, None)])
        for name, counts in record.items()
        for report in _reports(counts)
    ]


def _registers(sizes: Any) -> list[tuple[str, int | None]] | None:
    if not sizes:
        return None
    if not isinstance(sizes, list | tuple) or not all(
        isinstance(pair, list | tuple) and list(map(type, pair)) == [str, int] and pair[1] >= 0
        for pair in sizes
    ):
        raise InputError('"creg_sizes" is damaged: it must list each register\'s name and size')
    return [(name, size) for name, size in sizes]


def _own_report(reports: list[_Report], name: str) -> _Report:
    """The one report that has the register `name`, or that does not say which it has."""
    own = [r for r in reports if r.registers is None or name in dict(r.registers)]
    if len(own) > 1:
        raise InputError(
            f"there are {len(own)} sets of counts that could be this experiment's, and their U may "
            "differ; decode one at a time, and give combine the list"
        )
    if own:
        return own[0]
    if not reports:
        raise InputError("the result holds no counts; check that the job succeeded")
    found = [other for report in reports for other, _ in report.registers or ()]
    remedy = "decode them with the experiment that was run, with its probe, column and twirl"
    if not any(str(other).startswith(REGISTER_PREFIX) for other in found):
        remedy = "if a compiler renamed the register, give a plain dictionary of its counts"
    raise InputError(
        f"the counts belong to another experiment: their register is {listed(found)}, and this "
        f"one's is {name}; {remedy}"
    )


def _value(
    key: Any, registers: Sequence[tuple[str, int | None]] | None, name: str, bits: int
) -> int:
    """The register's value in one key of the counts."""
    names = [other for other, _ in registers or [(name, None)]]
    sizes = [bits if size is None else size for _, size in registers or [(name, None)]]
    place = names.index(name)
    width, below = sum(sizes), sum(sizes[:place])
    if isinstance(key, str) and re.fullmatch(r"\s*(0b)?[01][01\s_]*", key):
        fields = key.replace("_", "").replace("0b", "").split()
        if registers is None and len(fields) > 1:
            fields = [_own_field(key, fields, bits)]
        digits = "".join(fields)
        number, fits = int(digits, 2), len(digits) == width
    elif isinstance(key, Integral) or re.fullmatch(r"0x[0-9a-fA-F]+", str(key)):
        number = int(key) if isinstance(key, Integral) else int(key, 16)
        fits = number >= 0 and number.bit_length() <= width
    else:
        raise InputError(f"the key {key!r:.40} is not a string of bits; give {_FORMS}")
    if not fits or sizes[place] != bits:
        raise InputError(
            f"the counts belong to another experiment: the key {key!r:.80} does not fit this "
            f"one's register of {bits} bits; give the counts of its circuit, with leading zeros"
        )
    return number >> below & (2**bits - 1)


def _own_field(key: str, fields: list[str], bits: int) -> str:
    """Among several registers without names, the only one of the right size."""
    fitting = [field for field in fields if len(field) == bits]
    if len(fitting) != 1:
        raise InputError(
            f"the key {key!r:.80} has {len(fields)} registers, of which {len(fitting)} have this "
            f"experiment's {bits} bits; give the whole result, which names them"
        )
    return fitting[0]


def _shots(key: Any, shots: Any) -> int:
    if isinstance(shots, str) and re.fullmatch(r"[0-9]{1,16}", shots):
        return int(shots)  # some services write 64-bit integers as text
    is_number = isinstance(shots, Real) and not isinstance(shots, bool)
    if not (is_number and shots >= 0 and shots % 1 == 0):
        raise InputError(
            f"the count of {key!r:.40} is {shots!r:.40}, not a whole number of shots; give raw "
            "counts, since error bars cannot be made from probabilities"
        )
    return int(shots)
