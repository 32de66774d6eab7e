import math

import numpy as np
import pytest

from jaxqse.baselines import _unitary
from jaxqse.baselines._unitary import (
    branching_matrix,
    column_infidelity,
    determinant_loss,
    largest_exact,
    optimal_loss,
    spectral_loss,
    window_loss,
    window_width,
)
from jaxqse.irreps import diagrams


@pytest.mark.parametrize("n", [1, 2, 3, 10, 41, 500])
def test_qubit_fidelity_is_the_published_cosine(n):
    assert 1 - spectral_loss(2, n) == pytest.approx(math.cos(math.pi / (n + 3)) ** 2, abs=1e-13)
    assert optimal_loss(2, n) == pytest.approx(spectral_loss(2, n), rel=1e-9)


@pytest.mark.parametrize(("d", "n"), [(3, 1), (3, 2), (5, 4), (9, 3), (20, 19)])
def test_few_queries_give_the_published_fidelity(d, n):
    assert 1 - spectral_loss(d, n) == pytest.approx((n + 1) / d**2, rel=1e-12)
    assert optimal_loss(d, n) == pytest.approx(spectral_loss(d, n), rel=1e-12)


def test_qutrit_loss_approaches_the_published_constant():
    # 1/√loss is linear in n up to O(1/n), so a difference removes the n⁻³ term.
    gradient = (spectral_loss(3, 360) ** -0.5 - spectral_loss(3, 240) ** -0.5) / 120
    assert gradient**-2 == pytest.approx(56 * math.pi**2 / 9, rel=5e-4)


@pytest.mark.parametrize(("d", "n"), [(2, 9), (3, 3), (3, 30), (3, 31), (4, 51), (4, 55), (5, 62)])
def test_sine_windows_closed_form_is_the_fidelity_of_a_real_probe(d, n):
    width = window_width(d, n)
    shapes = np.array([*diagrams(n, d)])
    floors = (d - 1) * (width - 1) + 1 + width * np.arange(d - 1)[::-1]
    floors[0] += n - floors.sum() - (d - 1) * (width - 1)
    places = shapes[:, :-1] - floors
    inside = ((places >= 0) & (places < width)).all(1)
    q = inside * np.sin(np.pi * (places + 1) / (width + 1)).prod(1)
    assert inside.sum() == width ** (d - 1)
    fidelity = np.square(branching_matrix(shapes) @ q).sum() / (q @ q) / d**2
    assert window_loss(d, n) == pytest.approx(1 - fidelity, rel=1e-12)
    assert window_loss(d, n) >= spectral_loss(d, n) - 1e-12


@pytest.mark.parametrize(("d", "n"), [(2, 9), (3, 3), (3, 20), (4, 19), (5, 25)])
def test_the_determinants_closed_form_is_the_mean_fidelity_of_real_probes(d, n):
    modes = np.pi * np.arange(1, d + 1) / (d + n // d + 1)
    overlap = norm = 0
    for boxes in range(n + 1):
        shapes = np.array([*diagrams(boxes, d)])
        sites = shapes + np.arange(d, 0, -1)
        q = np.linalg.det(np.sin(sites[..., None] * modes)) * (shapes[:, 0] <= n // d)
        overlap, norm = overlap + np.square(branching_matrix(shapes) @ q).sum(), norm + q @ q
    assert determinant_loss(d, n) == pytest.approx(1 - overlap / norm / d**2, rel=1e-11)
    assert determinant_loss(d, n) >= spectral_loss(d, n)


@pytest.mark.parametrize("n", [2000, 10**6, 10**15])
def test_the_determinants_sum_over_pairs_is_negligible_where_it_is_dropped(n, monkeypatch):
    d = _unitary._MAX_PAIRED_MODES + 1
    without = determinant_loss(d, n)
    monkeypatch.setattr(_unitary, "_MAX_PAIRED_MODES", d)
    assert 0 < without / determinant_loss(d, n) - 1 < 1e-5


def test_a_qubit_column_keeps_two_thirds_of_the_loss():
    assert column_infidelity(2, 1) == (pytest.approx(1 / 3), 1, "optimal")


@pytest.mark.parametrize("d", [3, 4, 12])
def test_the_exact_range_ends_at_the_diagram_limit(d):
    n = largest_exact(d)
    assert len([*diagrams(n, d)]) <= _unitary.MAX_DIAGRAMS < len([*diagrams(n + 1, d)])


def test_past_the_exact_range_the_error_never_rises_and_the_probe_is_named():
    budgets = [157, 158, 300, 1000, 10**6, 10**15]
    errors, used, kinds = zip(*(column_infidelity(4, n) for n in budgets), strict=True)
    assert list(errors) == sorted(errors, reverse=True)
    assert used == (157, 157, 157, *budgets[3:])
    assert kinds == ("optimal",) * 3 + ("sine determinant",) * 3
    assert column_infidelity(3, 10**6)[1:] == (10**6, "sine windows")
    assert errors[-1] * 1e30 == pytest.approx(errors[-2] * 1e12, rel=1e-4)
