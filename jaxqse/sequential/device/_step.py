"""One step on a device, which is U and a known gate: its error, which shapes the schedule."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay, Instruction
from qiskit.quantum_info import Kraus, SuperOp, random_unitary
from qiskit.utils import apply_prefix

from jaxqse._core._errors import InputError
from jaxqse.channels._channel import Channel
from jaxqse.hardware._compiler import Compiler
from jaxqse.hardware._device import Device
from jaxqse.hardware._known_gates import KnownGate
from jaxqse.hardware._pulses import Fault
from jaxqse.hardware._qubits import VIRTUAL, stated
from jaxqse.hardware._query import steps_of
from jaxqse.hardware._synthesis import in_basic_gates
from jaxqse.sequential._history import digest
from jaxqse.sequential._noise import summarise

_LONGEST = 50_000  # instructions in a circuit, unless the user allows a higher power


def typical_step(compiler: Compiler, query: QuantumCircuit) -> QuantumCircuit:
    """With a random known gate. No estimate is exactly simple, so each takes as many gates."""
    width = query.num_qubits
    (between,) = compiler.known([in_basic_gates(random_unitary(2**width, seed=0).data)])
    (block, _), *_ = KnownGate(between, [Fault()] * width).ways(np.random.default_rng(0))
    step = query.copy()
    step.barrier()
    step.compose(compiler.written(block, width), inplace=True)
    step.barrier()
    return step


def step_limits(compiler: Compiler, step: QuantumCircuit, max_power: int | None) -> dict[str, Any]:
    """The `noise` and the `max_power` of a schedule on this device."""
    d, infidelity = 2**step.num_qubits, step_infidelity(compiler, step)
    # An error rate does not say what kind of noise it is, and the schedule allows for any.
    noise = Channel.dephasing(d, min(infidelity * d / (d - 1), 1)) if infidelity else None
    return {"noise": noise, "max_power": max_power or max(_LONGEST // len(step), 1)}


def step_infidelity(compiler: Compiler, step: QuantumCircuit) -> float:
    """The process infidelity, from the error rate of each gate."""
    device = compiler.device
    rate_of = cache(partial(_modelled if device.simulated else _reported, device))
    rates, is_rated = list[float](), False
    for gate, places in steps_of(step):
        qubits = tuple(compiler.qubits[k] for k in places)
        if isinstance(gate, Delay) and device.simulated:
            rates += map(_infidelity, _delay_errors(device, gate, *qubits))
        elif isinstance(gate, Delay):
            rates.append(_relaxation(device, qubits, _seconds(device, gate)))
        if not isinstance(gate, Barrier):
            rates.append((rate := rate_of(gate.label or gate.name, qubits)) or 0.0)
            is_rated |= rate is not None and gate.name not in (*VIRTUAL, "delay")
    if not is_rated:
        raise InputError(
            f"{device.name} gives no error rates for the qubits {list(compiler.qubits)}, and the "
            "powers must suit them; give "
            'schedule=plan(d, epsilon, method="sequential", noise="depolarizing:P").schedule, '
            "with P about twice the error of U and one more gate"
        )
    infidelity = 1 - math.prod(1 - rate for rate in rates)
    return infidelity if infidelity > 1e-12 else 0.0


def _reported(device: Device, name: str, qubits: tuple[int, ...]) -> float | None:
    """From a target's average gate infidelity, which cannot be less than relaxation causes."""
    if (error := stated(device.target, name, qubits, "error")) is None:
        return None
    seconds = stated(device.target, name, qubits, "duration") or 0.0
    return min(max(error * (1 + 0.5 ** len(qubits)), _relaxation(device, qubits, seconds)), 1)


def model_digest(device: Device, qubits: Sequence[int], delays: Sequence[Delay]) -> str | None:
    """Of all that Aer's model does on these qubits, with U's delays. None if it does nothing."""
    if (model := device.model) is None or model.is_ideal():
        return None
    places = [x for size in (1, 2, 3) for x in itertools.permutations(qubits, size)]
    errors = [
        (name, place, SuperOp(error.to_quantumchannel()).data)
        for name in sorted(model.noise_instructions)
        for place in places
        if (error := _gate_error(device, name, place)) and error.num_qubits == len(place)
    ]
    distinct = {(delay.params[0], delay.unit): delay for delay in delays}
    for qubit in qubits:
        if misread := model._local_readout_errors.get((qubit,), model._default_readout_error):
            errors.append(("readout", (qubit,), misread.probabilities))
        waits = (x for delay in distinct.values() for x in _delay_errors(device, delay, qubit))
        errors += [("wait", (qubit,), SuperOp(channel).data) for channel in waits]
    return digest(repr([(name, place, digest(numbers)) for name, place, numbers in errors]))


def _modelled(device: Device, name: str, qubits: tuple[int, ...]) -> float:
    error = _gate_error(device, name, qubits)
    return 0.0 if error is None else _infidelity(error.to_quantumchannel())


def _gate_error(device: Device, name: str, qubits: tuple[int, ...]) -> Any:
    """Aer's model has no public way to ask for one, and writing all of it out takes seconds."""
    if not device.has_errors_on(name):
        return None
    local = device.model._local_quantum_errors.get(name, {})
    return local.get(qubits, device.model._default_quantum_errors.get(name))


def _delay_errors(device: Device, delay: Delay, qubit: int) -> list[Any]:
    """The channels that Aer's model adds to a delay, in passes, as they depend on its length."""
    if device.model is None or (passes := device.model._pass_manager()) is None:
        return []
    circuit = QuantumCircuit(qubit + 1)
    circuit.append(delay, [qubit])
    added = (step.operation for step in passes.run(circuit).data if step.name != "delay")
    return [
        x._quantum_error.to_quantumchannel() if hasattr(x, "_quantum_error") else x for x in added
    ]


def _infidelity(channel: Any) -> float:
    """An error's unitary part is left out: it is what the protocol learns."""
    operators = np.array(Kraus(channel).data)
    return summarise(Channel(operators)).decay * (1 - 1 / operators.shape[-1] ** 2)


def _relaxation(device: Device, qubits: tuple[int, ...], seconds: float) -> float:
    """The process infidelity that T1 and T2 cause in this time."""
    properties: Any = getattr(device.target, "qubit_properties", None)
    fidelity = 1.0
    for qubit in qubits if properties else ():
        t1, t2 = (getattr(properties[qubit], name, None) or math.inf for name in ("t1", "t2"))
        fidelity *= (1 + math.exp(-seconds / t1) + 2 * math.exp(-seconds / min(t2, 2 * t1))) / 4
    return 1 - fidelity


def _seconds(device: Device, delay: Instruction) -> float:
    if delay.unit == "dt":
        return delay.params[0] * (getattr(device.target, "dt", None) or 0.0)
    return apply_prefix(delay.params[0], delay.unit)
