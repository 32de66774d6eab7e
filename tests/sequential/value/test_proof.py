"""The bounds of docs/theory/one-number.md, and the second-order terms that the code subtracts."""

import itertools
from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.sequential._forecast import PerEntry
from jaxqse.sequential._noise import summarise
from jaxqse.sequential.value._endings import noisy_turn
from jaxqse.sequential.value._phase import shift, turn, turning
from jaxqse.sequential.value._quantity import plane_of
from tests.sequential.devices import superoperator


def with_spectrum(values, rng):
    basis = unitary_group.rvs(len(values), random_state=rng)
    return basis * values @ basis.conj().T


def measured_angle(W, u, kappa):
    """Half the gap between the step's two eigenphases in the plane, less K's own."""
    values, vectors = np.linalg.eig(turning(u, kappa) @ W)
    plus, minus = (np.eye(len(W))[0] + sign * 1j * u for sign in (1, -1))
    first, second = (values[abs(x.conj() @ vectors).argmax()] for x in (plus, minus))
    return np.angle(second / first * np.exp(-2j * kappa)) / 2


@pytest.mark.parametrize("d", [2, 3, 8])
@pytest.mark.parametrize("eigenstate", [False, True])
def test_the_value_the_angle_and_the_state_are_within_the_proofs_bounds(d, eigenstate):
    rng, first = np.random.default_rng(d), np.eye(d)[0]
    for delta in np.geomspace(1e-3, 1 / 36, 20):
        # Every eigenvalue of W is as far from 1 as is allowed, and every one of O is ±1.
        signs = rng.permutation(np.arange(d) % 2 * 2 - 1.0)
        W = with_spectrum(np.exp(2j * np.arcsin(delta / 2) * signs), rng)
        observable = np.diag(signs + 0j) if eigenstate else with_spectrum(signs, rng)
        m, D, u, *_ = plane_of(observable, np.eye(d, dtype=complex))
        theta, angle = np.vdot(u, W[:, 0]).real, measured_angle(W, u, np.pi / 2)
        value = np.vdot(W[:, 0], observable @ W[:, 0]).real
        assert abs(value - m - 2 * D * theta) <= 2 * delta**2 * (1 + 1e-6)
        assert abs(angle - theta) <= 2 * delta**2
        for power in (1, 7, 1000, 2**20):
            K = turning(u, np.pi / 2)
            state = np.linalg.matrix_power(K.conj().T, power % 4)
            state = state @ np.linalg.matrix_power(K @ W, power)[:, 0]
            ideal = np.cos(power * angle) * first + np.sin(power * angle) * u
            assert (2 - 2 * abs(np.vdot(ideal, state))) ** 0.5 <= 3 * 2**0.5 * delta


@pytest.mark.parametrize("d", [2, 3, 8])
def test_what_is_left_at_second_order_has_mean_zero_and_the_forecast_size(d):
    rng, variance, errors = np.random.default_rng(d), PerEntry(2e-6, 1e-6), []
    observable = with_spectrum(np.arange(d) < 1.0, rng)
    plane = plane_of(observable, np.eye(d, dtype=complex))
    in_column = (np.arange(d) == 0) != (np.arange(d) == 0)[:, None]
    for _ in range(2000):
        H = rng.normal(size=(d, d, 2)) @ [1, 1j]
        W = expm(-0.5j * (H + H.conj().T) * np.where(in_column, *variance[::-1]) ** 0.5)
        angle = measured_angle(W, plane.direction, turn(d)) - shift(d, variance)[0]
        truth = np.vdot(W[:, 0], observable @ W[:, 0]).real
        errors.append(plane.value(angle, variance.column) - truth)
    angular = 2 * plane.deviation * shift(d, variance)[1] ** 0.5
    assert abs(np.mean(errors)) < 3.5 * np.std(errors) / 2000**0.5
    assert 0.7 < np.std(errors) / np.hypot(angular, plane.second_order(variance.column)) < 1.15


@pytest.mark.parametrize("qubits", [1, 2])
def test_relaxation_turns_the_plane_by_less_than_its_allowance(qubits):
    rng, d, p, turns = np.random.default_rng(0), 2**qubits, 0.002, []
    one = [np.diag([1, (1 - p) ** 0.5]), np.array([[0, p**0.5], [0, 0]])]
    kraus = [reduce(np.kron, each) for each in itertools.product(one, repeat=qubits)]
    for U in unitary_group.rvs(d, 200, random_state=rng):
        u = plane_of(with_spectrum(rng.normal(size=d), rng), U).direction
        step = superoperator(*(turning(u, turn(d)) @ U.conj().T @ K @ U for K in kraus))
        values = np.linalg.eigvals(step) * np.exp(-2j * turn(d))
        turns.append(abs(np.angle(values)).min() / 2)
    allowed = noisy_turn(d, summarise(qse.Channel(np.array(kraus))).decay)
    assert allowed * (0.2 if qubits > 1 else 0) < max(turns) < allowed
