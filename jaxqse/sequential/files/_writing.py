"""A round's circuits as OpenQASM 2 files, with a table of their shots."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from jaxqse._core._atomic import write_together
from jaxqse.circuits._qasm import qasm_gate, qasm_text
from jaxqse.circuits._query import WRITTEN_NAME
from jaxqse.inputs._circuit import Circuit
from jaxqse.sequential.device._circuits import round_circuits
from jaxqse.sequential.learner._settings import Setting

_DEFINITION = re.compile(rf"^(opaque {WRITTEN_NAME} .*?;|gate {WRITTEN_NAME} .*?\}})$", re.M | re.S)
_QUERY = re.compile(rf"(^{WRITTEN_NAME} .*\n)", re.M)
_BARRIER = re.compile(r"^ *barrier .*\n", re.M)


def gate_definition(content: np.ndarray | Circuit | None, qubits: int) -> str:
    """The OpenQASM that defines U; for None, that which leaves it opaque."""
    circuit = QuantumCircuit(qubits)
    circuit.append(qasm_gate(content, qubits), range(qubits))
    return _DEFINITION.findall(qasm_text(circuit))[0]


def circuit_texts(settings: Sequence[Setting], definition: str, barriers: bool) -> list[str]:
    """Each setting's circuit. Qiskit writes one step, and its text is then repeated."""
    qubits = len(settings[0].between).bit_length() - 1
    short = [replace(setting, power=min(setting.power, 2)) for setting in settings]
    texts = []
    for circuit in round_circuits(short, qasm_gate(None, qubits)):
        text = _DEFINITION.sub(lambda _: definition, qasm_text(circuit))
        head, query, *step, tail = _QUERY.split(text if barriers else _BARRIER.sub("", text))
        texts.append(head + query + "".join(step) * (settings[0].power - 1) + tail)
    return texts


def write_round(
    table: Path, settings: Sequence[Setting], definition: str, barriers: bool, afresh: bool
) -> None:
    """Write the circuits beside their `table` of shots, which is there only if they all are.

    A circuit that is there already stays, unless `afresh`: the user may have defined U in it.
    """
    paths = [table.with_name(f"{setting.name}.qasm") for setting in settings]
    wanted = {path for path in paths if afresh or not path.exists()}
    if not wanted and table.exists():
        return
    texts = zip(paths, circuit_texts(settings, definition, barriers), strict=True)
    lines = (f"{path.name},{s.name},{s.shots}\n" for path, s in zip(paths, settings, strict=True))
    contents = {path: text for path, text in texts if path in wanted}
    contents[table] = "file,register,shots\n" + "".join(lines)
    table.parent.mkdir(exist_ok=True)
    write_together({path: text.encode() for path, text in contents.items()})
