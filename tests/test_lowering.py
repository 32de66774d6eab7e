"""What the kernels lower to with a GPU's block sizes. Nothing here runs on one, or needs CUDA."""

import re
from collections import Counter
from functools import partial

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters.partial_eval import dce_jaxpr

import jaxqse as qse
from jaxqse._core._devices import shaped_for
from jaxqse.baselines._registry import METHODS
from jaxqse.design._descent import _value_and_gradient
from jaxqse.probe._split import Split

KEY = jax.random.key(0)
U = jax.ShapeDtypeStruct((3, 3), np.complex64)
V = jax.ShapeDtypeStruct((5, 3, 3), np.complex64)
SPLIT = Split(3, 2, 5)


@pytest.fixture(autouse=True)
def _as_on_a_gpu():
    with shaped_for("gpu"):
        yield


def probe(L=2):
    return qse.Probe(3, L, L + 3, np.ones(L + 1, np.float32))


def faults(function, *arguments):
    function = jax.jit(function)  # traced once, for both checks
    text = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return {
        *re.findall(r"callback|infeed|outfeed|complex<f64>", re.sub(r"(?m)^#loc.*", "", text)),
        *("default precision" for line in products if line.count("HIGHEST") != 2),
        *["conditional in a loop"] * bool(work(function, *arguments)["branches"]),
    }


def work(function, *arguments):
    """The turns of all loops, and what makes a GPU wait, or serve one matrix at a time."""

    def walk(jaxpr, times, looping):
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            inner, turns = jax.extend.core.jaxprs_in_params(params), 1
            if name.startswith(("series_", "irrep_")):  # ours, which lower to their own kernels
                kernel = jax.make_jaxpr(partial(equation.primitive.impl, **params))
                inner = [kernel(*(x.aval for x in equation.invars)).jaxpr]
            if platforms := params.get("branches_platforms"):
                inner = [each for each, on in zip(inner, platforms, strict=True) if on != ("cpu",)]
            elif name == "scan":
                turns = -(-params["length"] // (params["unroll"] or params["length"] or 1))
            found["turns"] += times * turns * (turns > 1)
            found["branches"] += looping and name == "cond" and not platforms
            found["data-dependent loops"] += name == "while"
            found["calls for each matrix"] += name in ("qr", "geqrf", "householder_product", "svd")
            for each in inner:
                walk(each, times * turns, looping or turns > 1 or name == "while")

    found = Counter()
    walk(dce_jaxpr(jax.make_jaxpr(function)(*arguments).jaxpr, True)[0], 1, False)
    return +found


def engine(name, L=2):
    def total(probe, U, V):
        return (qse.likelihood(probe, U, V, name) + qse.log_likelihood(probe, U, V, name)).sum()

    return jax.value_and_grad(total, (0, 1)), probe(L), U, V


def irreps():
    def total(U, rep=qse.Irrep((3, 1, 0))):  # noqa: B008
        return (rep.matrix(U).sum() + rep.apply(U, jnp.ones(15, U.dtype)).sum()).real

    return lambda U: (jax.value_and_grad(total)(U), qse.Irrep((3, 1, 0)).character(U)), V


def optimiser(loss):
    return partial(_value_and_gradient, loss, SPLIT), probe().coefficients


def amplitudes(key, U, projector, probe):
    return qse.estimate_amplitude(key, U, projector, probe, 8).interval(0.95)


def combined(noise):
    model, states = probe(), jax.ShapeDtypeStruct((5, 3), np.complex64)
    return lambda states: qse.combine(states, model, noise).state, states


def noisy_shots(noise, L=2):
    model = probe(L)
    return lambda key, U: qse.estimate_state(key, U, model, 8, noise=noise).states, KEY, U


def noisy_means(samples):
    return (
        lambda key, kraus: qse.noisy_performance(probe(), kraus, key=key, samples=samples),
        KEY,
        V,
    )


def sampled_baseline(name, amplitude=False, n=400):
    """Eight shots of a protocol from a key, drawn as a sweep draws them."""
    method = METHODS[name]
    of_amplitude = amplitude or not method.state
    sampler = (method.amplitude(2, n, 1, 0.6) if of_amplitude else method.state(2, 4000)).sampler()

    @jax.jit
    def draw(key, *parameters):
        return sampler.draw(*sampler.static, key, *parameters, (8,))

    parameters = sampler.prepare(sampler.parameters) if sampler.prepare else sampler.parameters
    return lambda key: draw(key, *parameters)


KERNELS = {
    "sampler": lambda: (lambda key, U: qse.estimate_state(key, U, probe(), 10**6), KEY, U),
    "measurement": lambda: (lambda key, U: qse.measure(key, U, probe(), 8), KEY, U),
    "traced law and intervals": lambda: (amplitudes, KEY, U, U, probe()),
    "haar": lambda: (lambda key: (qse.haar_unitary(key, 3, 2), qse.haar_unitary(key, 9, 2)), KEY),
    "irreps": irreps,
    "jacobi engine, short": lambda: engine("jacobi"),
    "jacobi engine, long": lambda: engine("jacobi", 100),
    "irreps engine": lambda: engine("irreps"),
    "network engine": lambda: engine("network", 3),
    "optimiser, infidelity": lambda: optimiser(qse.design.MeanInfidelity()),
    "optimiser, failure": lambda: optimiser(qse.design.FailureProbability(0.3)),
    "combine": lambda: combined(None),
    "combine, any channel": lambda: combined("dephasing:0.1"),
    "shots, depolarizing": lambda: noisy_shots("depolarizing:0.1"),
    "shots, any channel": lambda: noisy_shots("dephasing:0.1", 1),
    "shots of copies, any channel": lambda: noisy_shots("dephasing:0.1", 0),
    "noisy means, exact": lambda: noisy_means(None),
    "noisy means, sampled": lambda: noisy_means(16),
    "noisy means, crosstalk": lambda: sampled(qse.Channel.crosstalk([np.eye(4)]), d=2, n=4),
    "noisy means, a process": lambda: sampled("drift:0.1", d=2, n=4),
    # The other sampled protocols draw with the kernels of these.
    "baseline, probe": lambda: (sampled_baseline("optimal"), KEY),
    "baseline, probe's amplitude": lambda: (sampled_baseline("optimal", amplitude=True), KEY),
    "baseline, counting": lambda: (sampled_baseline("counting"), KEY),
    "baseline, bootstrap": lambda: (sampled_baseline("bootstrap"), KEY),
    "baseline, sequential": lambda: (sampled_baseline("sequential"), KEY),
    "one number": lambda: (sampled_baseline("sequential", amplitude=True, n=1200), KEY),
    "baseline, gradient": lambda: (sampled_baseline("gradient"), KEY),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_has_no_callback_double_complex_default_precision_or_branch_in_a_loop(name, float32):
    assert faults(*KERNELS[name]()) == set()


def shaped(*shape):
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(complex))


def large(d, L):
    return qse.Probe(d, L, (d + 1) * L, np.ones(L + 1))


def likelihood(d, L, count=10**6, engine="jacobi", change=lambda function: function):
    function = change(lambda *x: qse.log_likelihood(*x, engine).sum())
    return function, large(d, L), shaped(d, d), shaped(count, d, d)


def average(d, L, change=lambda function: function):
    function = change(lambda p, key, U: qse.haar_average(key, p, U, 10**7).infidelity)
    return function, large(d, L), KEY, shaped(d, d)


def drawn(draw, d, count):
    return partial(draw, probe=qse.Probe.analytic(d, 4 * d), shots=count), KEY, shaped(d)


def sampled(noise, bond=None, d=3, n=36):
    model = qse.Probe.analytic(d, n)
    state = bond and qse.network.probe_mps(model).truncate(bond)
    return lambda key: qse.noisy_performance(model, noise, "haar", key, state, samples=256), KEY


def simulation(d, queries, noise=None, **values):
    schedule = qse.sequential.Schedule(d, queries, noise, **values)
    function = partial(qse.sequential.simulate, schedule=schedule, shots=1000, noise=noise)
    return function, KEY, shaped(d, d)


# Each hot path at a size that fills a card, and the most turns that its loops may take in all.
HOT_PATHS = {
    "likelihood, L = 10": (lambda: likelihood(3, 10), 0),
    "likelihood, L = 1000": (lambda: likelihood(3, 1000), 16),
    "gradient, d = 3": (lambda: likelihood(3, 1000, change=jax.grad), 32),
    "gradient, d = 16": (lambda: likelihood(16, 300, change=jax.grad), 10),
    "Haar average, L = 10": (lambda: average(3, 10), 2),
    "Haar average's gradient": (lambda: average(3, 1000, jax.grad), 120),
    "Haar unitaries": (lambda: (lambda key: qse.haar_unitary(key, 8, 10**6), KEY), 8),
    "shots": (lambda: drawn(qse.estimate_state, 16, 10**6), 0),
    "outcomes": (lambda: drawn(qse.measure, 8, 10**5), 7),
    "irrep matrices": (lambda: (qse.Irrep((10, 2, 0)).matrix, shaped(4096, 3, 3)), 15),
    "irrep on vectors": (lambda: (qse.Irrep((10, 2, 0)).apply, shaped(99, 3, 3), shaped(162)), 100),
    "network": (lambda: likelihood(3, 9, 10**4, "network"), 100),
    "noisy means, a channel": (lambda: sampled("amplitude_damping:0.03"), 100),
    "noisy means, a process": (lambda: sampled("one_over_f:0.03"), 100),
    "noisy means, crosstalk and a state": (
        lambda: sampled(qse.Channel.crosstalk(qse.Channel.dephasing(9, 0.01)), 4),
        300,
    ),
    "sequential": (lambda: simulation(16, 10**5), 1000),
    "sequential, many shots": (lambda: simulation(2, 10**7, "dephasing:0.01"), 1000),
    "one number": (lambda: simulation(16, 30_000, projector="1***"), 1000),
}


@pytest.mark.parametrize("name", HOT_PATHS)
def test_a_hot_path_has_few_turns_of_fixed_loops_and_no_more_in_float32(name):
    case, most = HOT_PATHS[name]
    double = work(*case())
    with jax.enable_x64(False):
        single = work(*case()) if "many shots" not in name else double  # past float32's reach
    assert {*single, *double} <= {"turns"}
    assert single["turns"] <= double["turns"] <= most


def test_the_count_sees_a_cpus_loops_and_library_calls():
    with shaped_for("cpu"):
        assert work(*likelihood(3, 1000))["turns"] > 100
        assert {"data-dependent loops", "calls for each matrix"} < set(work(*simulation(16, 10**5)))


def test_the_check_sees_each_fault():
    assert faults(lambda U: U @ U, U) == {"default precision"}
    assert faults(lambda U: U.astype(np.complex128), U) == {"complex<f64>"}

    def branching(U):
        return jax.lax.fori_loop(
            0, 9, lambda k, U: jax.lax.cond(k % 2, jnp.conj, jnp.negative, U), U
        )

    assert faults(branching, U) == {"conditional in a loop"}
    with pytest.raises(NotImplementedError, match="callback"):  # export itself refuses one
        faults(lambda x: jax.pure_callback(np.conj, U, x), U)
