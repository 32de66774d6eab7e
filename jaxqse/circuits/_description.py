"""What an experiment's bits mean, and the JSON file that says so. Nothing here needs Qiskit."""

import hashlib
import json
import math
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxqse._core._errors import InputError, explained
from jaxqse.hardware._counts import REGISTER_PREFIX, register_counts, reversed_bits
from jaxqse.inference._decoded import DecodedCounts, Readout
from jaxqse.inputs._register import Register, qiskit_register
from jaxqse.inputs.files._decoding import decode
from jaxqse.inputs.files._records import read_versioned, versioned_text
from jaxqse.probe._probe import Probe

FORMAT, VERSION = "jaxqse-experiment", 1
# Numbers enter the fingerprint in steps of 1/_SCALE, so that every machine finds the same one. The
# scale is irrational, or numbers such as 1/2 could lie on the edge between two steps.
_SCALE = 1e4 * math.pi
_FIELDS = {"register": str, "estimates": str, "bits": int, "d": int, "L": int, "N": int}
_FIELDS |= {"coefficients": list, "weights": list, "nodes": list}


@dataclass(frozen=True, eq=False)
class Description:
    """A register of `bits` bits. Its value j is the outcome `nodes[j]`; a larger one is none."""

    probe: Probe
    estimates: str  # which state, in words
    bits: int
    nodes: np.ndarray
    weights: np.ndarray
    labels: Register  # of U's qubits

    @cached_property
    def register(self) -> str:
        """The classical register's name, which holds a fingerprint of the rest."""
        f = np.asarray(self.probe.coefficients, np.float64)  # a float32 one is not quite unit
        numbers = [f / np.linalg.norm(f), self.weights, self.nodes.real, self.nodes.imag]
        steps = np.rint(_SCALE * np.concatenate([np.ravel(x) for x in numbers])).astype(int)
        content = json.dumps([*self.probe.split, self.estimates, self.bits, steps.tolist()])
        return REGISTER_PREFIX + hashlib.sha256(content.encode()).hexdigest()[:8]

    def decode(self, counts: Any) -> DecodedCounts:
        """Sort counts in any form that `register_counts` reads into outcomes."""
        (outcomes, backwards), inconclusive = np.zeros((2, len(self.nodes)), np.int64), 0
        for value, shots in register_counts(counts, self.register, self.bits).items():
            if value < len(outcomes):
                outcomes[value] = shots
            else:
                inconclusive += shots
            if (reverse := reversed_bits(value, self.bits)) < len(outcomes):
                backwards[reverse] = shots
        nodes, weights = self.nodes.copy(), self.weights.copy()
        readout = Readout(self.bits, len(nodes), backwards)
        return DecodedCounts(
            self.probe, nodes, weights, outcomes, inconclusive, self.labels, readout
        )

    def text(self) -> str:
        """The contents of the file."""
        record = {"register": self.register, "estimates": self.estimates, "bits": self.bits}
        record |= self.probe.split._asdict()
        record["coefficients"] = self.probe.coefficients.tolist()
        record["weights"] = self.weights.tolist()
        record["nodes"] = np.stack([self.nodes.real, self.nodes.imag], axis=-1).tolist()
        return versioned_text(FORMAT, VERSION, record)


def is_description(path: str | os.PathLike[str]) -> bool:
    """Whether a file says that it is a description, even if it is damaged."""
    with open(path, "rb") as file:
        start = file.read(4096)
        file.seek(max(os.fstat(file.fileno()).st_size - 4096, 0))  # if its keys were sorted
        ends = start + file.read(4096)
    return f'"{FORMAT}"' in decode(ends)


def read_description(path: str | os.PathLike[str]) -> Description:
    """Read the file that `jaxqse compile` wrote."""
    with explained(f"cannot read the description {os.fspath(path)}"):
        remedy = "; jaxqse compile writes one that has"
        record = read_versioned(path, FORMAT, VERSION, remedy)
        with explained("it is damaged", "; run jaxqse compile again, with the same arguments"):
            description = _description_from(record)
        _check_circuit(Path(path).with_suffix(".qasm"), description.register)
        return description


def _check_circuit(path: Path, register: str) -> None:
    """Refuse a description that lies beside another experiment's circuit.

    That circuit is the one that was likely run, and plain counts would not show it.
    """
    if not (path.is_file() and os.access(path, os.R_OK)):
        return
    text = decode(path.read_bytes())
    found = re.findall(rf"\b{REGISTER_PREFIX}[0-9a-f]{{8}}\b", text)
    if found and register not in found:
        raise InputError(
            f"it is for the register {register}, but the circuit beside it, {path}, has "
            f"{found[0]}, so they are of different experiments. If that circuit was run, compile "
            "it again with its own arguments; if not, move it away"
        )


def _description_from(record: dict[str, Any]) -> Description:
    for field, kind in _FIELDS.items():
        if type(record.get(field)) is not kind:
            raise InputError(f'"{field}" is missing, or is not of type {kind.__name__}')
    d, L, outcomes = record["d"], record["L"], len(record["weights"])
    probe = Probe(d, L, record["N"], _numbers(record, "coefficients", (L + 1,)))
    weights = _numbers(record, "weights", (outcomes,))
    nodes = _numbers(record, "nodes", (outcomes, d, 2)) @ [1, 1j]
    labels = qiskit_register(d.bit_length() - 1)
    description = Description(probe, record["estimates"], record["bits"], nodes, weights, labels)
    if description.register != record["register"]:
        raise InputError('its contents do not match the fingerprint in "register"')
    if not np.allclose([weights.sum(), *np.linalg.norm(nodes, axis=1)], 1, rtol=0, atol=1e-9):
        raise InputError("its nodes or weights have lost digits")
    return description


def _numbers(record: dict[str, Any], field: str, shape: tuple[int, ...]) -> np.ndarray:
    entries = np.array(record[field], object)
    if entries.shape != shape or not all(
        type(x) in (int, float) and abs(x) <= 2 for x in entries.flat
    ):
        raise InputError(f'"{field}" is not an array of shape {shape} of numbers up to 1')
    return entries.astype(float)
