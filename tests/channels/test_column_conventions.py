import numpy as np
import pytest
from qiskit import QuantumCircuit

import jaxqse as qse


def test_the_default_unitary_estimates_the_last_level_and_an_empty_circuit_the_first():
    def conclusive(*U):
        damping = qse.Channel.amplitude_damping(2, 0.05)
        return float(qse.noisy_performance(qse.Probe.analytic(2, 8), damping, *U).conclusive)

    assert conclusive() == pytest.approx(conclusive(np.eye(2)), rel=1e-12)
    assert conclusive(QuantumCircuit(1)) == pytest.approx(conclusive(np.eye(2)[:, ::-1]), rel=1e-12)
    assert (conclusive(), conclusive(QuantumCircuit(1))) == pytest.approx((0.781, 0.956), abs=5e-4)
