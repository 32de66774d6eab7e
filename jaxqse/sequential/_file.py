"""A saved learner: JSON with a format name, a version and a checksum.

It holds each round's shots and estimate, not only the budget and the counts. A later release may
schedule or fit differently, and the circuits that were handed out must stay the same.
"""

import hashlib
import json
import os
from typing import Any

import numpy as np

from jaxqse._core._atomic import atomic_write
from jaxqse._core._errors import InputError, Refusal, explained
from jaxqse.channels._channel import Channel, as_channel
from jaxqse.inputs._register import Register, label_key
from jaxqse.inputs.files._records import read_versioned, versioned_text
from jaxqse.sequential._bars import Calibration
from jaxqse.sequential._fit import Record
from jaxqse.sequential._forecast import PerEntry
from jaxqse.sequential._history import History, digest
from jaxqse.sequential._noise import Survival
from jaxqse.sequential._rounds import Allocation, Round
from jaxqse.sequential._schedule import Schedule, checked_design
from jaxqse.sequential.value._endings import NO_VALUES, Ending, Wanted
from jaxqse.sequential.value._quantity import Quantity
from jaxqse.sequential.value._readings import Reading

FORMAT, VERSION = "jaxqse-learner", 2
# The file's names for the fields of a `Round`, and for those of a variance.
_ROUND_KEYS, _VARIANCE_KEYS = ("power", "frame", "target", "checks"), ("frame", "column")


def write_learner(path: str | os.PathLike[str], history: History) -> None:
    """Write the file, atomically."""
    (design, start, rounds), noise = history.schedule._allocation, history.schedule.noise
    body = {
        **design._asdict(),
        "start": start,
        "rounds": list(map(_round_entry, rounds)),
        "noise": noise and _noise_entry(noise),
        "first": None if history.allocation.start else _round_entry(history.allocation.rounds[0]),
        "column": history.column,
        "tags": history.tags,
        "qubits": history.register and _register_entry(history.register),
        "notes": history.notes,
        "calibration": history.calibration and history.calibration._asdict(),
        "records": [
            {
                "counts": record.counts.tolist(),
                "leaked": record.leaked,
                "worth": record.worth,
                "V": _pairs(record.V),
                "spread": dict(zip(_VARIANCE_KEYS, record.variance, strict=True)),
                "assumed": record.assumed,
                "sighting": record.survival._asdict(),
            }
            for record in history.records
        ],
        "values": _values_entry(history),
    }
    with atomic_write(path) as file:
        file.write(versioned_text(FORMAT, VERSION, {"checksum": _checksum(body), **body}).encode())


def read_learner(path: str | os.PathLike[str]) -> History:
    """Refuse, with the cause, any file that is not whole."""
    with explained(f"cannot load the learner {os.fspath(path)}"):
        body = read_versioned(path, FORMAT, VERSION)
        try:
            if body.pop("checksum", None) != _checksum(body):
                raise InputError("it is damaged: its contents do not match their checksum")
            return _parsed(_from_version_1(body) if body["version"] == 1 else body)
        except Refusal:
            raise
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"it is damaged ({type(error).__name__}: {error})") from None


def _parsed(body: dict[str, Any]) -> History:
    design = checked_design(body["d"], body["balanced"])._replace(copies=bool(body["copies"]))
    d, noise = design.d, body["noise"]
    allocation = Allocation(design, int(body["start"]), tuple(map(_round, body["rounds"])))
    if noise is not None:
        noise = as_channel("noise", noise if isinstance(noise, str) else _complex(noise), d)
    wanted, ending, readings = _values(body.get("values"), d)
    schedule = Schedule._of(allocation, noise, wanted)
    if body["first"] is not None:
        allocation = Allocation(design, 0, (_round(body["first"]), *allocation.rounds))
    records = tuple(
        Record(
            _complex(entry["V"]).reshape(d, d),
            PerEntry(*(float(entry["spread"][key]) for key in _VARIANCE_KEYS)),
            float(entry["assumed"]),
            Survival(**{name: float(x) for name, x in entry["sighting"].items()}),
            np.array(entry["counts"], np.int64).reshape(-1, d),
            int(entry["leaked"]),
            float(entry["worth"]),
        )
        for entry in body["records"]
    )
    register = (qubits := body["qubits"]) and Register(
        qubits["framework"], tuple(qubits["labels"]), tuple(map(int, qubits["shape"])),
        frozenset(qubits["idle"]), qubits["labelling"],
    )  # fmt: skip
    tags = tuple(map(str, body["tags"]))
    known = (found := body["calibration"]) and Calibration._make(
        tuple(x) if isinstance(x, list) else x for x in map(found.__getitem__, Calibration._fields)
    )
    return History(
        schedule, allocation, records, body["column"], tags, register, body["notes"], known,
        ending, readings,
    )  # fmt: skip


def _values_entry(history: History) -> dict[str, Any] | None:
    quantities, listed, endings = history.schedule._wanted
    if history.ending is None:
        return None
    return {
        "quantities": [
            {"matrix": _pairs(x.matrix), "amplitude": x.is_amplitude} for x in quantities
        ],
        "listed": listed,
        "endings": [ending._asdict() for ending in endings],
        "ending": endings.index(history.ending),
        "readings": [x._asdict() | {"counts": x.counts.tolist()} for x in history.readings],
    }


def _values(entry: Any, d: int) -> tuple[Wanted, Ending | None, tuple[Reading, ...]]:
    if entry is None:
        return NO_VALUES, None, ()
    quantities = tuple(
        Quantity(_complex(x["matrix"]).reshape(d, d), bool(x["amplitude"]))
        for x in entry["quantities"]
    )
    endings = tuple(
        Ending(
            x["kind"], int(x["after"]), tuple((int(T), int(shots)) for T, shots in x["rounds"]),
            int(x["checks"]), float(x["variance"]), float(x["unknown"]),
        )
        for x in entry["endings"]
    )  # fmt: skip
    readings = tuple(
        Reading(np.array(x["counts"], np.int64).reshape(-1, d), int(x["leaked"]), float(x["angle"]))
        for x in entry["readings"]
    )
    return (
        Wanted(quantities, bool(entry["listed"]), endings),
        endings[int(entry["ending"])],
        readings,
    )


def _from_version_1(body: dict[str, Any]) -> dict[str, Any]:
    """It has one tag for all rounds, which the circuits that are out must keep.

    And `run` and `learn` had notes of their own. `learn` listed U's steps in another way.
    """
    notes = {}
    if run := body["notes"].get("run"):
        unset = {"noise": None, "balanced": False, "max_power": None, "max_rounds": None}
        notes = unset | run | {"gate": run["U"], "simulate": False, "dim": body["d"]}
        notes["estimates"] = f"column {body['column']} of U"
        del notes["U"]
    elif notes := body["notes"].get("learn", {}):
        notes["guess"] = notes["guess"] and digest(np.array(notes["guess"], float).view(complex))
        del notes["steps"], notes["opaque"]
        notes["untested"] = len(body["records"]) + (body["first"] is None)  # the round that is out
    records = [entry | {"leaked": 0, "worth": 1.0} for entry in body["records"]]
    tags = [body["tag"]] * (len(records) + 1)
    return body | {"tags": tags, "notes": notes, "records": records, "calibration": None}


def _round(entry: dict[str, Any]) -> Round:
    return Round(*(int(entry[key]) for key in _ROUND_KEYS))


def _round_entry(round: Round) -> dict[str, int]:
    return dict(zip(_ROUND_KEYS, round, strict=True))


def _noise_entry(noise: Channel) -> Any:
    if noise.name is None:
        return _pairs(np.asarray(noise._operators))
    return f"{noise.name}:{float(noise.strength)!r}"


def _register_entry(register: Register) -> dict[str, Any]:
    """A label that JSON cannot hold becomes its text, which no operator's label will match."""

    def plain(label: Any) -> int | str:
        key = label_key(label)
        return int(key) if isinstance(key, int | np.integer) else str(key)

    labels, idle = list(map(plain, register.labels)), sorted(map(plain, register.idle), key=str)
    return vars(register) | {"labels": labels, "idle": idle, "shape": list(register.shape)}


def _pairs(array: np.ndarray) -> list[Any]:
    return np.stack([array.real, array.imag], -1).tolist()


def _complex(pairs: Any) -> np.ndarray:
    return np.array(pairs, float).view(complex)[..., 0]


def _checksum(body: dict[str, Any]) -> str:
    """Of the values, so that it survives an editor's or another language's way of writing them."""
    values = json.loads(json.dumps(body), parse_int=float)
    values = {key: value for key, value in values.items() if key not in ("format", "version")}
    text = json.dumps(values, sort_keys=True).replace("-0.0,", "0.0,").replace("-0.0]", "0.0]")
    return hashlib.sha256(text.encode()).hexdigest()[:16]
