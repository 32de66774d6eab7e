"""PennyLane's qutrits, work wires and wire orders, against its own simulators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxqse.inputs._arrays import labelled_state
from jaxqse.inputs._operators import as_observable
from tests.inputs.sources import as_state

qml = pytest.importorskip("pennylane")


def node(gates, device="default.qubit", wires=None):
    def circuit():
        gates()
        return qml.state()

    return qml.QNode(circuit, qml.device(device, wires=wires))


def spread(wires):
    for wire in range(wires):
        qml.Rot(wire, 1 + wire / 7, 0.3, wire)


def test_qutrits_have_three_levels():
    shifts = node(lambda: (qml.TShift(0), qml.TShift(1)), "default.qutrit", 2)
    state, register = labelled_state("U", shifts)
    assert_allclose(state, np.eye(9)[4])
    assert_allclose(as_state("U", qml.adjoint(qml.TShift(0))), [0, 0, 1])
    first, second = qml.GellMann(0, 5), qml.GellMann(1, 2)
    found = as_observable("O", second @ first, 9, register)
    assert_allclose(found, np.kron(first.matrix(), second.matrix()))


CIRCUITS = {
    "unused work wire": lambda: (spread(9), qml.MultiControlledX(range(9), work_wires=[9])),
    "control values": lambda: (spread(10), qml.ctrl(qml.RY(0.3, 0), range(1, 10), [0, 1, 1] * 3)),
    "wide global phase": lambda: (spread(9), qml.GroverOperator(range(9), work_wires=[9])),
    "used work wires": lambda: (spread(3), qml.Adder(3, range(3), 7, work_wires=[3, 4])),
    "template's order": lambda: qml.adjoint(qml.AngleEmbedding([1.0, 2.0], ["a", "b"])),
    "barrier's order": lambda: (qml.Barrier(["b", "a"]), qml.X("a"), qml.H("b")),
    "sparse state": lambda: qml.StatePrep(sparse.csr_matrix([0, 0.6, 0, 0.8j]), ["b", "a"]),
    "snapshot": lambda: (qml.H(0), qml.Snapshot("middle"), qml.S(0)),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_a_qnode_gives_default_qubits_state(name):
    circuit = node(CIRCUITS[name])
    assert_allclose(as_state("U", circuit), circuit(), atol=1e-12)


def test_a_measurement_may_reset_a_wire_that_is_in_0():
    reused = node(lambda: (qml.H(0), qml.H(0), qml.measure(0, reset=True), qml.X(0)))
    assert_allclose(as_state("U", reused), [0, 1], atol=1e-12)
    for options, message in [
        ({"reset": True}, "1: .*reset"),
        ({"postselect": 1}, "post"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_state("U", node(lambda options=options: (qml.H(0), qml.measure(0, **options))))


def test_a_wide_device_keeps_the_wires_in_use():
    with pytest.warns(UserWarning, match="kept: wire 3, wire 30,"):
        assert as_state("U", node(lambda: (qml.X(30), qml.Z(3)), wires=40))[0b01] == 1


def test_a_transpiled_qnode_gives_a_warning():
    pytest.importorskip("networkx")
    circuit = node(lambda: (qml.X(0), qml.CNOT([0, 2])), wires=3)
    with pytest.warns(UserWarning, match="physical wires"):
        as_state("U", qml.transforms.transpile(circuit, coupling_map=[(0, 1), (1, 2)]))


def test_a_wire_that_the_device_lacks_is_refused():
    with pytest.raises(ValueError, match=r"device lacks \(3\)"):
        as_state("U", node(lambda: qml.X(3), wires=2))
