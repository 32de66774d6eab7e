"""Qiskit's layouts, evolutions and simulator instructions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from jaxqse.inputs._arrays import as_array
from jaxqse.inputs.frameworks._layout import logical_state
from tests.inputs.sources import as_state

qiskit = pytest.importorskip("qiskit")
from qiskit.circuit.library import PauliEvolutionGate  # noqa: E402
from qiskit.quantum_info import SparsePauliOp, Statevector  # noqa: E402

BASIS = ["cx", "rz", "sx", "x"]
H = SparsePauliOp(["XI", "ZZ", "IY"], [1, 1, 0.7])


def line(qubits):
    return qiskit.transpiler.CouplingMap.from_line(qubits)


def test_a_layout_keeps_the_physical_order_with_a_warning():
    circuit = qiskit.QuantumCircuit(3)
    circuit.x(0)
    circuit.h(1)
    circuit.swap(0, 2)
    placed = qiskit.transpile(circuit, basis_gates=BASIS, optimization_level=2)
    with pytest.warns(UserWarning, match=r"end on 2, 1, 0.*jaxqse\.logical_state"):
        assert_allclose(as_state("source", placed), Statevector(placed).data, atol=1e-12)
    assert_allclose(logical_state(placed), Statevector(circuit).data, atol=1e-12)


def test_a_layout_that_moves_nothing_gives_no_warning():
    circuit = qiskit.QuantumCircuit(2)
    circuit.cx(0, 1)
    placed = qiskit.transpile(circuit, coupling_map=line(3), optimization_level=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert as_state("source", placed).shape == (8,)


@pytest.mark.parametrize(("level", "device"), [(0, 6), (2, 60)])
def test_the_logical_state_undoes_routing_through_ancillas(U, level, device):
    circuit = qiskit.QuantumCircuit(4)  # qubit 3 is idle
    for pair in ([0, 1], [2, 0], [1, 2]):
        circuit.unitary(U, pair)
    options = {"initial_layout": [4, 0, 2, 5], "optimization_level": level, "seed_transpiler": 1}
    placed = qiskit.transpile(circuit, basis_gates=BASIS, coupling_map=line(device), **options)
    assert_allclose(logical_state(placed), Statevector(circuit).data, atol=1e-7)


def test_the_logical_state_says_what_it_cannot_undo():
    circuit = qiskit.QuantumCircuit(1)
    circuit.measure_all()
    placed = qiskit.transpile(circuit, coupling_map=line(2), initial_layout=[1])
    with pytest.warns(UserWarning, match="may drop phase gates"):
        assert_allclose(logical_state(placed), [1, 0])
    placed.h(0)
    with pytest.raises(ValueError, match=r"ancillas outside \|0> with probability 0\.5"):
        logical_state(placed)
    with pytest.raises(TypeError, match="must be a Qiskit QuantumCircuit"):
        logical_state(np.eye(2))


@pytest.mark.parametrize(
    "hamiltonian",
    [H, SparsePauliOp(["II", "XX", "YY"], [0.3, 1, 2]), H.apply_layout([8, 2], 9)],
    ids=["small", "commuting", "wide"],
)
def test_an_evolution_is_the_exact_exponential(hamiltonian):
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    expected = vectors @ (np.exp(-1j * values) * vectors[0].conj())
    assert_allclose(as_state("U", PauliEvolutionGate(hamiltonian, 1.0)), expected, atol=1e-12)


def test_a_product_formula_is_never_taken_or_set_aside_in_silence():
    gate = PauliEvolutionGate(H, 1.0, synthesis=qiskit.synthesis.SuzukiTrotter(reps=2))
    with pytest.warns(UserWarning, match="SuzukiTrotter synthesis is not used"):
        assert_allclose(as_array("U", gate), expm(-1j * H.to_matrix()), atol=1e-12)
    circuit = qiskit.QuantumCircuit(2)
    circuit.append(PauliEvolutionGate(H, 1.0), [0, 1])
    with pytest.warns(UserWarning, match="holds a PauliEvolutionGate's product formula"):
        as_state("U", circuit.to_gate().control())


def test_a_gate_may_give_its_matrix_by_to_matrix_alone(U):
    class Own(qiskit.circuit.Gate):
        def to_matrix(self):
            return U

    assert_allclose(as_array("U", Own("own", 2, [])), U)


def test_aers_instructions_save_and_set_the_state():
    library = pytest.importorskip("qiskit_aer.library")
    circuit = qiskit.QuantumCircuit(2)
    circuit.append(library.SetStatevector([0.6j, 0.8, 0, 0]), [0, 1])
    circuit.append(library.SaveProbabilities(1), [0])
    circuit.cx(0, 1)
    circuit.save_statevector()
    assert_allclose(as_state("U", circuit), [0.6j, 0, 0, 0.8], atol=1e-12)


def test_initialize_may_reuse_a_qubit_that_is_back_in_0():
    circuit = qiskit.QuantumCircuit(1)
    circuit.h(0)
    circuit.h(0)
    circuit.initialize([0.6, 0.8j])
    assert_allclose(as_state("U", circuit), [0.6, 0.8j])
    circuit.initialize([0.6, 0.8j])
    with pytest.raises(ValueError, match=r"instruction 3: .*reset.*probability 0\.64"):
        as_state("U", circuit)
