import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxqse.baselines._discrete import (
    brassard_outcomes,
    counting_outcomes,
    draw_outcomes,
    outcome_table,
)
from jaxqse.baselines._registry import METHODS


@pytest.mark.parametrize("bits", [2, 3])
def test_brassard_matches_qiskits_amplitude_estimation_circuit(bits):
    qiskit = pytest.importorskip("qiskit")
    from qiskit.circuit.library import grover_operator, phase_estimation
    from qiskit.quantum_info import Statevector

    prepare = qiskit.QuantumCircuit(2)
    prepare.ry(0.9, 0)
    prepare.cry(1.3, 0, 1)
    prepare.rx(0.7, 1)
    oracle = qiskit.QuantumCircuit(2)
    oracle.z(1)
    amplitude = math.sqrt(Statevector(prepare).probabilities([1])[1])

    circuit = qiskit.QuantumCircuit(bits + 2)
    circuit.compose(prepare, [bits, bits + 1], inplace=True)
    circuit.compose(phase_estimation(bits, grover_operator(oracle, prepare)), inplace=True)
    M = 2**bits
    chances = Statevector(circuit).probabilities(list(range(bits))[::-1])
    errors = abs(abs(np.sin(np.pi * np.arange(M) / M)) - amplitude)

    merged = [chances[list({y, -y % M})].sum() for y in range(M // 2 + 1)]
    np.testing.assert_allclose(brassard_outcomes(M, amplitude)[1], merged, atol=1e-12)
    prediction = METHODS["brassard"].amplitude(4, 2 * M, 2, amplitude)
    assert prediction.mean == pytest.approx(chances @ errors, rel=1e-10)
    assert prediction.queries == 2 * M - 1


@given(st.integers(1, 40), st.floats(0, 1))
def test_brassard_is_the_fourier_transform_of_grover_rotations(M, amplitude):
    angles = (2 * np.arange(M) + 1) * math.asin(amplitude)
    state = np.fft.fft([np.sin(angles), np.cos(angles)]) / M
    y = np.arange(M)
    expected = np.bincount(np.minimum(y, M - y), np.square(abs(state)).sum(0))
    np.testing.assert_allclose(brassard_outcomes(M, amplitude)[1], expected, atol=1e-12)


@given(st.integers(2, 10**5), st.floats(0, 1))
def test_brassard_keeps_its_published_guarantee(M, amplitude):
    estimates, chances = brassard_outcomes(M, amplitude)
    p = amplitude**2
    bound = 2 * math.pi * math.sqrt(p * (1 - p)) / M + (math.pi / M) ** 2
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    assert chances[abs(estimates**2 - p) <= bound].sum() >= 8 / math.pi**2


def test_counting_is_binomial_in_exact_arithmetic():
    p = Fraction(9, 25)
    exact = [float(math.comb(30, k) * p**k * (1 - p) ** (30 - k)) for k in range(31)]
    estimates, chances = counting_outcomes(30, 0.6)
    np.testing.assert_allclose(chances, exact, rtol=1e-12)
    np.testing.assert_allclose(estimates**2, np.arange(31) / 30)


@given(st.integers(1, 10**7), st.floats(0, 1))
def test_counting_leaves_out_no_mass(n, amplitude):
    estimates, chances = counting_outcomes(n, amplitude)
    assert chances.sum() == pytest.approx(1, abs=1e-10)
    assert chances @ estimates**2 == pytest.approx(amplitude**2, abs=1e-10)


def test_counting_reaches_the_shot_noise_limit():
    mean = METHODS["counting"].amplitude(2, 10**9, 1, 0.6).mean
    assert mean == pytest.approx(0.8 / math.sqrt(2 * math.pi * 10**9), rel=1e-5)


def test_draws_have_the_tables_chances_and_are_the_same_in_float32():
    table = outcome_table(np.array([0.5, 0.125, 0.0, 0.25]), np.array([0.2, 0.7, 0.0, 0.1]))
    draw = jax.jit(draw_outcomes, static_argnums=3)
    draws = draw(jax.random.key(0), *table, (10**6,))
    values, counts = np.unique(draws, return_counts=True)
    assert values.tolist() == [0.125, 0.25, 0.5]
    np.testing.assert_allclose(counts / 1e6, [0.7, 0.1, 0.2], atol=1.5e-3)
    with jax.enable_x64(False):
        single = draw(jax.random.key(0), *table, (10**6,))
    assert single.dtype == np.float32
    np.testing.assert_array_equal(single, draws)


def test_a_table_keeps_the_mean_of_a_heavy_tail():
    estimates, chances = brassard_outcomes(10**6, 0.3)
    thresholds, values = outcome_table(abs(estimates - 0.3), chances)
    kept = np.diff(thresholds.astype(np.int64), prepend=-1) / 2**32
    assert kept @ values == pytest.approx(chances @ abs(estimates - 0.3), rel=1e-4)


@pytest.mark.parametrize(("M", "amplitude"), [(7, 0.0), (1000, 1.0), (600, 0.5)])
def test_brassard_has_no_error_at_all_on_a_phase_point(M, amplitude):
    values, chances = brassard_outcomes(M, amplitude)
    assert (np.abs(values - amplitude) @ chances, chances.sum()) == (0, 1)
