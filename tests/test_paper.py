"""Each fast path gives what the paper's own formula does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqse as qse
from jaxqse import paper
from tests.irreps.oracles import awkward, haar

SPLITS = [(2, 0, 3), (3, 1, 2), pytest.param((4, 2, 3), marks=pytest.mark.slow)]


def signed(split):
    return qse.Probe(*split, np.random.default_rng(0).normal(size=split[1] + 1))


@pytest.mark.parametrize("split", SPLITS, ids=str)
def test_every_engine_gives_the_papers_likelihood(split):
    probe, U, V = signed(split), haar(split[0], 0), awkward(split[0])
    expected = paper.likelihood(probe, U, V)
    for engine in ("jacobi", "irreps", "network"):
        np.testing.assert_allclose(qse.likelihood(probe, U, V, engine), expected, atol=1e-10)
    overlaps = paper.measurement_vector(probe, V).conj() @ paper.probe_state(probe, U)
    np.testing.assert_allclose(abs(overlaps) ** 2, expected, atol=1e-10)


def test_the_fast_gradient_is_that_of_the_papers_sum():
    probe, U, V = signed((3, 1, 2)), haar(3, 0), awkward(3)
    fast, plain = (
        jax.grad(lambda probe, f=f: f(probe, U, V).sum())(probe).coefficients
        for f in (qse.likelihood, paper.likelihood)
    )
    np.testing.assert_allclose(fast, plain, rtol=1e-10)


def test_the_tableaux_are_rectangles_of_small_letters_with_d_all_around():
    probe = qse.Probe.analytic(3, 12)
    assert probe.shapes == paper.shapes(probe) == [(10, 2, 0), (9, 2, 1), (8, 2, 2)]
    tableau = qse.Irrep((9, 2, 1)).tableaux[paper.gamma_vector(probe, 1).argmax()]
    assert tableau == ((1, 1, *[3] * 7), (2, 2), (3,))
    with pytest.raises(qse.Refusal, match="i = 3"):
        paper.gamma_index(probe, 3)


def test_the_matrix_product_states_have_the_papers_overlaps():
    probe = signed((3, 1, 2))
    fast = [f(probe).to_vector() for f in (qse.network.probe_mps, qse.network.measurement_mps)]
    plain = [paper.probe_state(probe), paper.measurement_vector(probe, jnp.eye(3))]
    np.testing.assert_allclose(np.inner(fast, fast), np.inner(plain, plain), rtol=1e-12)


@pytest.mark.parametrize(("d", "n"), [(2, 4), (3, 60), (7, 100), (16, 10)])
def test_the_means_and_the_analytic_probe_are_the_papers(d, n):
    probe = qse.Probe.analytic(d, n)
    np.testing.assert_allclose(probe.coefficients, paper.analytic_coefficients(*probe.split))
    exact = paper.analytic_infidelity(*probe.split)
    assert [1 - paper.mean_fidelity(probe), qse.analytic_infidelity(d, n)] == pytest.approx(
        [exact] * 2
    )
    other = signed(probe.split)
    assert other.infidelity() == pytest.approx(1 - float(paper.mean_fidelity(other)), rel=1e-12)
