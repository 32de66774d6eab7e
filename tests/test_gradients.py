"""`jax.grad` of each numerical public function is finite at clipped and boundary values.

Each case is a function of one real x, which is at the boundary where x = 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqse as qse

KEY = jax.random.key(0)
SMALL = qse.Probe.analytic(2, 4)
FLIP = np.array([[0, 1], [1, 0]])


def turn(x):
    return jnp.array([[jnp.cos(x), -jnp.sin(x)], [jnp.sin(x), jnp.cos(x)]]) + 0j


def probe(x):
    """A probe with a vanishing coefficient."""
    return qse.Probe(2, 1, 3, jnp.array([x, 1.0]))


def amplitudes(x):
    """At amplitudes 0 and 1, and on an empty and a full projector."""
    masks = jnp.array([[True, False], [False, True], [False, False], [True, True]])

    def fields(mask):
        run = qse.estimate_amplitude(KEY, turn(x), mask, SMALL, 20)
        return run.amplitudes, run.probabilities, run.interval()

    return jax.vmap(fields)(masks)


def states(x):
    run = qse.estimate_state(KEY, turn(x)[:, 0], probe(x), 20)
    return run.states, run.infidelities, run.radius(), run.expectation([1, -1])


def law(x):
    law, ends = qse.error_distribution(probe(x)), x + jnp.array([0.0, 1.0])
    return [method(ends) for method in (law.pdf, law.cdf, law.sf, law.quantile)], law.mean()


def likelihoods(engine):
    """At the truth, and at an outcome orthogonal to it, where the density is 0."""
    V = np.stack([np.eye(2), FLIP])
    return lambda x: [f(probe(x), turn(x), V, engine) for f in (qse.likelihood, qse.log_likelihood)]


def per_query(x):
    U, V = jnp.stack([turn(x)] * 4), np.stack([np.eye(2), FLIP])
    return [qse.network.per_query_likelihood(probe(x), U, V, log=log) for log in (False, True)]


def irrep(x):
    rep = qse.Irrep((2, 0))
    return rep.matrix(turn(x)), rep.apply(turn(x), jnp.ones(3)), rep.character(turn(x))


def matrix_product_state(x):
    state = qse.network.probe_mps(qse.Probe(2, 1, 1, jnp.array([1 + x, 1.0])))  # a product state
    return state.to_vector(), state.entropies(), qse.network.probe_mps(probe(x)).entropies()


def losses(x):
    design = qse.design
    each = design.MeanInfidelity(), design.MeanTraceDistance(), design.FailureProbability(0.5)
    return [loss(probe(x)) for loss in (*each, design.MonteCarloInfidelity(KEY, 2, 8))]


CASES = {
    "estimate_amplitude": amplitudes,
    "estimate_state": states,
    "measure": lambda x: qse.measure(KEY, turn(x), SMALL, 4),
    "error_distribution": law,
    **{engine: likelihoods(engine) for engine in ("jacobi", "irreps", "network")},
    "per_query_likelihood": per_query,
    "haar_average": lambda x: qse.haar_average(KEY, qse.Probe(2, 0, 1, [1]), turn(x), 2),
    "Irrep": irrep,
    "MatrixProductState": matrix_product_state,
    "losses": losses,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_gradient_is_finite_at_the_boundary(name):
    def total(x):
        return sum((y.real + y.imag).sum() for y in jax.tree.leaves(CASES[name](x)))

    assert np.isfinite(jax.jit(jax.grad(total))(0.0))


def test_shots_that_clip_to_zero_leave_the_amplitudes_gradient_right():
    optimal = qse.Probe.optimal(2, 40)

    def estimates(a):
        state = jnp.array([a, jnp.sqrt(1 - a * a)])
        return qse.estimate_amplitude(KEY, state, [True, False], optimal, 100).amplitudes

    def mean(a):
        found = estimates(a)
        return found.mean(), found

    at = jax.jit(jax.grad(mean, has_aux=True))
    slope, middle = jax.device_get(at(0.1))
    below, above = (np.asarray(at(0.1 + h)[1]) for h in (-1e-6, 1e-6))
    assert (middle == 0).sum() == 6
    difference = (above - below).mean() / 2e-6
    assert difference == pytest.approx(1.087, abs=5e-4)
    assert slope == pytest.approx(difference, 1e-6)


def float32_error(loss, n, scale=1):
    """That of a gradient at the paper's probe, against float64's at the same coefficients."""
    split = (model := qse.Probe.analytic(2, n)).split
    f, gradients = np.float32(scale * model.coefficients), []
    for double in (False, True):
        with jax.enable_x64(double):
            gradient = jax.jit(jax.grad(lambda f: loss(qse.Probe(*split, f))))
            gradients.append(np.asarray(gradient(f.astype(float)), float))
    return np.linalg.norm(gradients[0] - gradients[1]) / np.linalg.norm(gradients[1])


@pytest.mark.parametrize("scale", [1, 1.7])
@pytest.mark.parametrize("n", [10**4, 10**5])
def test_the_mean_infidelitys_gradient_is_right_in_float32(n, scale):
    assert float32_error(qse.Probe.infidelity, n, scale) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [
        lambda probe: qse.error_distribution(probe).mean(),
        qse.design.MeanTraceDistance(),
        qse.design.FailureProbability(0.001),
        lambda probe: qse.log_likelihood(probe, [0, 1], [3e-4, 1]),
    ],
)
def test_other_gradients_are_right_in_float32(loss):
    assert float32_error(loss, 10**4) < 0.002


def test_a_gradient_that_float32_would_swamp_is_refused(float32):
    def mean(probe):
        return qse.error_distribution(probe).expectation(lambda s: 1 - s)

    with pytest.raises(qse.Refusal, match="jax_enable_x64"):
        jax.eval_shape(jax.grad(mean), qse.Probe.analytic(2, 4000))
