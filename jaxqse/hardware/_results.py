"""Finding every set of counts in a result. Qiskit's objects are recognised by their attributes."""

import base64
import io
import math
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from jaxqse._core._errors import InputError, InputTypeError, LimitError
from jaxqse.inputs.files._records import parse_json
from jaxqse.inputs.frameworks._foreign import refusing

FORMS = 'Qiskit\'s counts such as {"010": 7, "100": 3}, a result, or a JSON file of counts'
_NOT_COUNTS = {
    "evs": "an Estimator's expectation values, not counts; run the circuit with a Sampler",
    "quasi_dists": "quasi-probabilities, from which no error bars can be made; give raw counts",
}
# The field that holds the shots, in each class that RuntimeEncoder saves.
_ENCODED_FIELDS = {
    "PrimitiveResult": "pub_results",
    "SamplerPubResult": "data",
    "EstimatorPubResult": "data",
    "PubResult": "data",
    "DataBin": "fields",
}
_ENCODED_KINDS = ("Result", "BitArray", *_ENCODED_FIELDS)
# Ten million shots of 80 bits. A small file can unpack to a thousand times its size.
MOST_UNPACKED_BYTES = 100_000_000
_SHOTS_AT_ONCE = 2**18
_DAMAGED = "its packed array of shots is truncated or damaged"


class PackedShots(NamedTuple):
    """A `BitArray` as IBM's `RuntimeEncoder` saves it: a .npy file, compressed, in base 64.

    The array is (…, shots, bytes), with each shot's most significant byte first.
    """

    text: str

    def counts(self, bits: int) -> Counter[int]:
        """How often each value of `bits` bits occurs."""
        array = _unpacked(self.text)
        size = math.ceil(bits / 8)
        if array.ndim < 2 or array.shape[-1] != size:
            raise InputError(f"{_DAMAGED}: its shape {array.shape} is not that of {bits} bits")
        _check_one_parameter_set(math.prod(array.shape[:-2]))
        shots = np.ascontiguousarray(array).view(f"V{size}").ravel()
        found: Counter[bytes] = Counter()
        for start in range(0, len(shots), _SHOTS_AT_ONCE):
            found.update(shots[start : start + _SHOTS_AT_ONCE].tolist())
        values: Counter[int] = Counter()
        for shot, count in found.items():
            values[int.from_bytes(shot, "big") % 2**bits] += count  # Qiskit ignores the padding
        return values


class CountSet(NamedTuple):
    """One circuit's counts, of all its registers or of one.

    Where they are known, `registers` has their names and sizes from bit 0 up, and `width` is the
    number of bits in a shot.
    """

    counts: Mapping[Any, Any] | PackedShots
    registers: Sequence[tuple[str, int | None]] | None = None
    width: int | None = None


def count_sets_in(source: Any) -> list[CountSet]:
    """Every set of counts in `source`, which may hold several circuits or registers, in order."""
    try:
        return _count_sets(source)
    except RecursionError:
        raise InputError(f"it is nested too deeply; give {FORMS}") from None


def _count_sets(source: Any) -> list[CountSet]:
    if hasattr(source, "get_int_counts"):  # a sampler's BitArray
        _check_one_parameter_set(source.size)
        return [CountSet(source.get_int_counts(), width=source.num_bits)]
    if hasattr(source, "results") and hasattr(source, "to_dict"):  # a backend's Result
        return _count_sets(source.to_dict())
    if hasattr(source, "metadata") and hasattr(source, "data"):  # a primitive's, for one circuit
        return _count_sets(source.data)
    if isinstance(source, Mapping):
        return _in_mapping(source)
    if hasattr(source, "items") and hasattr(source, "shape") and not hasattr(source, "dtype"):
        return _in_mapping(dict(source.items()))  # a primitive's DataBin
    if isinstance(source, list | tuple) and all(isinstance(shot, str) for shot in source):
        return [CountSet(Counter(source))]
    if isinstance(source, list | tuple) and all(isinstance(x, int | float) for x in source):
        raise InputTypeError(
            "a list of numbers could be counts, shots or one shot's bits; give a dictionary of "
            "counts, or each shot as a string with bit 0 on the right"
        )
    if isinstance(source, list | tuple) and any(isinstance(item, str) for item in source):
        raise InputTypeError(
            "a list mixes strings with other values, as a pair of a key and its count does; give "
            "a dictionary of counts, or each shot as a string"
        )
    if isinstance(source, list | tuple) or type(source).__name__ == "PrimitiveResult":
        return [count_set for item in source for count_set in _count_sets(item)]
    remedy = "its .result()" if hasattr(source, "result") else FORMS
    raise InputTypeError(f"counts cannot be read from {type(source).__name__}; give {remedy}")


def _in_mapping(record: Mapping[Any, Any]) -> list[CountSet]:
    if "__type__" in record:
        return _in_encoded(record["__type__"], record.get("__value__"))
    for key, what in _NOT_COUNTS.items():
        if key in record:
            raise InputError(f"the result holds {what}")
    if isinstance(record.get("results"), list):  # a job's circuits
        return _count_sets(record["results"]) if record["results"] else []
    if isinstance(record.get("data"), Mapping):  # one of them
        return _in_circuit(record["data"], record.get("header"))
    if isinstance(record.get("samples"), list):
        return [_in_samples(record["samples"], record.get("num_bits"))]
    for key in ("counts", "result"):  # beside the user's own notes
        content, name = record.get(key), record.get("register")
        if isinstance(content, str) and content.startswith(("{", "[")):
            content = parse_json(content)  # it was kept as json.dumps gave it
        if isinstance(content, Mapping | list):
            return _by_register({name: content}) if isinstance(name, str) else _count_sets(content)
    if record.get("format") == "jaxqse-experiment":
        raise InputError("it is a description, and the counts of its circuit are needed")
    if record and all(map(_holds_counts, record.values())):
        return _by_register(record)
    if results := [value for value in record.values() if _is_encoded_result(value)]:
        return _count_sets(results)  # beside notes, under a key of the user's choice
    return [CountSet(record, _registers(getattr(record, "creg_sizes", None)))]


def _is_encoded_result(value: Any) -> bool:
    """Whether it is a result that `RuntimeEncoder` saved. A bare BitArray names no register."""
    kind = value.get("__type__") if isinstance(value, Mapping) else None
    return kind in _ENCODED_KINDS and kind != "BitArray"


def _holds_counts(value: Any) -> bool:
    return isinstance(value, Mapping | list) or hasattr(value, "num_bits")


def _in_circuit(data: Mapping[Any, Any], header: Any) -> list[CountSet]:
    """A backend gives all of a circuit's registers in one key, and a sampler gives each apart."""
    registers = _registers(header.get("creg_sizes") if isinstance(header, Mapping) else None)
    for key in ("counts", "memory"):
        if isinstance(data.get(key), Mapping | list):
            return [count_set._replace(registers=registers) for count_set in _count_sets(data[key])]
    return _count_sets(data) if data and header is None else []


def _in_samples(samples: list[Any], width: Any) -> CountSet:
    """One register's shots as IBM's service lists them, nested once for each axis of a sweep."""
    while samples and all(isinstance(item, list) for item in samples):
        if not all(isinstance(item, list | str) for item in samples[0]):
            break
        _check_one_parameter_set(len(samples))
        [samples] = samples
    if not all(isinstance(shot, str) for shot in samples):
        raise InputError('"samples" must list each shot as a string, such as "0x14" or "010"')
    return CountSet(Counter(samples), width=None if width is None else _width(width))


def _in_encoded(kind: Any, value: Any) -> list[CountSet]:
    """An object that `RuntimeEncoder` saved. No array is unpacked until its register is chosen."""
    if kind not in _ENCODED_KINDS:
        raise InputError(f'its "__type__" is {kind!r:.40}, not counts; save a sampler\'s result')
    if kind == "Result":
        return _count_sets(value)
    if kind == "BitArray":
        text = _field("ndarray", _field(kind, value, "array"), "__value__")
        if not isinstance(text, str):
            raise InputError("its saved BitArray is damaged: the array is not packed as text")
        return [CountSet(PackedShots(text), width=_width(_field(kind, value, "num_bits")))]
    content = _field(kind, value, _ENCODED_FIELDS[kind])
    return _count_sets(content) if content else []


def _field(kind: str, value: Any, key: str) -> Any:
    if not isinstance(value, Mapping) or key not in value:
        raise InputError(f'its saved {kind} is damaged: it lacks "{key}"')
    return value[key]


def _width(bits: Any) -> int:
    if isinstance(bits, float) and bits.is_integer():
        return int(bits)
    if isinstance(bits, str) and bits.isdecimal() and len(bits) < 10:
        return int(bits)
    if type(bits) is not int:
        raise InputError(f'"num_bits" is {bits!r:.40}, not a whole number')
    return bits


def _by_register(record: Mapping[Any, Any]) -> list[CountSet]:
    """Counts that know their own registers keep them: the key above them is just a title."""
    return [
        count_set if count_set.registers else count_set._replace(registers=[(name, None)])
        for name, counts in record.items()
        for count_set in _count_sets(counts)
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


def _check_one_parameter_set(sets: int) -> None:
    """Refuse to pool the shots of a sampler's sweep."""
    if sets > 1:
        raise InputError(
            f"the result holds {sets} sets of parameter values, each with its own U; decode one "
            "at a time, as in result[0].data[register][0]"
        )


def _unpacked(text: str) -> np.ndarray:
    """The bytes are only viewed, so a header can neither ask for memory nor have them unpickled."""
    with refusing(_DAMAGED):
        stream = zlib.decompressobj()
        data = stream.decompress(base64.b64decode(text), MOST_UNPACKED_BYTES + 1)
        if len(data) > MOST_UNPACKED_BYTES:
            raise LimitError(
                f"its shots unpack to more than the limit of {MOST_UNPACKED_BYTES // 10**6} MB; "
                "save the register's get_counts() instead"
            )
        if not stream.eof:
            raise InputError(f"{_DAMAGED}: it ends early")
        file = io.BytesIO(data)
        first = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
        if dtype != np.uint8:
            kind = "pickled objects, which are unsafe to load" if dtype.hasobject else dtype
            raise InputError(f"its array of shots holds {kind}, where a BitArray holds bytes")
        array = np.frombuffer(data, np.uint8, offset=file.tell())
        return array.reshape(shape, order="F" if by_columns else "C")
