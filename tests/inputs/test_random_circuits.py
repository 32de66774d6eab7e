"""Random circuits, written in five ways, against a dense simulator that reads no text.

JAXQSE_RANDOM_CIRCUITS=100 runs a hundred times as many.
"""

import os
import warnings

import numpy as np
import pytest

import jaxqse as qse
from jaxqse.inputs.frameworks._objects import unwrap
from tests.inputs.program_writers import as_cirq, as_pennylane, as_qasm_2, as_qasm_3, as_qiskit
from tests.inputs.random_programs import expected, random_program

pytest.importorskip("qiskit")

SEEDS = range(12 * int(os.environ.get("JAXQSE_RANDOM_CIRCUITS", "1")))


def assert_same_state(state, wanted, note):
    """The phase counts too, as a control would show it."""
    assert np.abs(state - wanted).max() < 1e-8, note


@pytest.mark.filterwarnings("ignore:.*takes the principal power")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("write", "any_power"), [(as_qasm_2, False), (as_qasm_3, False), (as_qasm_3, True)]
)
def test_a_random_program_loads_to_the_simulated_state(tmp_path, write, any_power):
    for seed in SEEDS:
        gates, body = random_program(seed, any_power=any_power)
        text = write(gates, body)
        wanted = expected(body, first_qubit_leftmost=False)
        (tmp_path / "random.qasm").write_text(text)
        assert_same_state(qse.load(tmp_path / "random.qasm"), wanted, f"seed {seed}:\n{text}")


@pytest.mark.parametrize("write", [as_qiskit, as_cirq, as_pennylane])
def test_a_random_circuit_object_gives_the_simulated_state(write):
    for seed in SEEDS:
        gates, body = random_program(seed)
        circuit = write(gates, body)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            state = unwrap("the circuit", circuit).state()
        wanted = expected(body, first_qubit_leftmost=write is not as_qiskit)
        assert_same_state(state, wanted, f"seed {seed}")


def test_a_product_whose_factors_interleave_their_wires_keeps_them_in_order(qml):
    """PennyLane's own matrix of such a product is wrong. These seeds hold one."""
    for seed in (216, 459, 911, 1103):
        gates, body = random_program(seed)
        state = unwrap("the circuit", as_pennylane(gates, body)).state()
        assert_same_state(state, expected(body, first_qubit_leftmost=True), f"seed {seed}")
