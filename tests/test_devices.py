"""Results stay where their inputs are. A new process makes four devices out of the CPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqse as qse
from tests.test_lowering import sampled_baseline

KEY = jax.random.key(0)
MATRICES = np.array([[[np.cos(x), -np.sin(x)], [np.sin(x), np.cos(x)]] for x in range(8)])
GOOD = np.array([True, False])


def calls():
    """Functions of a batch of unitaries."""
    probe, rep = qse.Probe.analytic(2, 4), qse.Irrep((2, 0))
    copies, damping = qse.Probe(2, 0, 1, [1]), qse.Channel.amplitude_damping(2, 0.1)
    return {
        "estimate_state": lambda U: qse.estimate_state(KEY, U, probe, 3).states,
        "expectation": lambda U: qse.estimate_state(KEY, U, probe, 3).expectation("X"),
        "interval": lambda U: qse.estimate_amplitude(KEY, U, GOOD, probe, 3).interval()[0],
        "measure": lambda U: qse.measure(KEY, U, probe, 3),
        "likelihood": lambda U: qse.likelihood(probe, np.eye(2), U),
        "log_likelihood of states": lambda U: qse.log_likelihood(probe, [0.6, 0.8], U[..., -1]),
        "combine": lambda U: qse.combine(U[:, None, :, -1], probe).state,
        "combined radius": lambda U: qse.combine(U[:, None, :, -1], probe).radius(),
        "combined value": lambda U: qse.combine(U[:, None, :, -1], probe).expectation("X").value,
        "depolarized": lambda U: (
            qse.estimate_state(KEY, U, probe, 3, noise="depolarizing:0.1").states
        ),
        "damped": lambda U: qse.estimate_state(KEY, U, copies, 3, noise=damping).states,
        "Irrep.matrix": rep.matrix,
    }


def places(array):
    """The devices of a result, and the rows of the batch that each holds."""
    return [[shard.device.id, len(shard.data)] for shard in array.addressable_shards]


def on_one_device():
    device, found = jax.devices()[2], {}
    for name, call in calls().items():
        result = call(jax.device_put(MATRICES, device))
        if name in ("estimate_state", "likelihood", "log_likelihood of states"):
            np.testing.assert_allclose(result, call(MATRICES), atol=1e-5, err_msg=name)
        found[name] = places(result)
    check_a_placed_law()
    return {"batches": found, "singles": single_results(device)}


def on_four_devices():
    devices, found = jax.devices(), {}
    auto, explicit = (
        NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), PartitionSpec("batch"))
        for kind in (AxisType.Auto, AxisType.Explicit)
    )
    for name, call in calls().items():
        one, four = (call(jax.device_put(MATRICES, home)) for home in (devices[2], explicit))
        np.testing.assert_allclose(four, one, atol=1e-5, err_msg=name)
        found[name] = places(four)

    probe, U = qse.Probe.analytic(2, 4), jax.device_put(MATRICES, auto)
    key, other, good = jax.device_put((KEY, MATRICES[0], GOOD), devices[1])
    found["likelihood, apart"] = places(qse.likelihood(probe, other, U))
    found["estimate, apart"] = places(qse.estimate_amplitude(key, U, good, probe, 3).amplitudes)
    with pytest.raises(ValueError, match=r"source\[5\] is not unitary"):
        qse.estimate_state(KEY, U.at[5].mul(2), probe)
    with pytest.raises(ValueError, match="norm 2"):
        qse.combine(jax.device_put(2 * MATRICES[:, 0], auto), probe)
    return found


def check_a_placed_law():
    other, host = jax.devices()[1], qse.Probe(3, 1, 4, [3.0, 4.0])
    probe = qse.Probe(3, 1, 4, jax.device_put(np.array([3.0, 4.0]), other))
    law, s = qse.error_distribution(probe), np.array([0.1, 0.2])
    for result in (probe.coefficients, probe.infidelity(), law.cdf(s), law.quantile(0.5)):
        assert result.devices() == {other}
    np.testing.assert_allclose(probe.infidelity(), host.infidelity(), rtol=1e-5)
    law = qse.error_distribution(host)
    spread = NamedSharding(jax.make_mesh((2,), ("x",)), PartitionSpec("x"))
    for method in (law.sf, law.pdf):
        result = method(jax.device_put(s, spread))
        assert [part.data.shape for part in result.addressable_shards] == [(1,), (1,)]
        np.testing.assert_allclose(result, method(s), rtol=1e-4)


def single_results(device):
    """The devices of results that have no batch."""
    probe = qse.Probe.analytic(2, 4)
    placed, U, key = jax.device_put((probe, MATRICES[1], KEY), device)
    state = qse.network.probe_mps(placed)
    results = {
        "noisy_performance": qse.noisy_performance(probe, "depolarizing:0.1", U),
        "probe_mps": (state, state.tensors(), state.to_vector(), state.entropies()),
        "measurement_mps": qse.network.measurement_mps(placed),
        **{name: sampled_baseline(name)(key) for name in ("counting", "gradient")},
    }
    return {
        name: sorted({each.id for leaf in jax.tree.leaves(result) for each in leaf.devices()})
        for name, result in results.items()
    }


def in_a_new_process(function):
    run = subprocess.run(
        [sys.executable, "-m", "tests.test_devices", function.__name__],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.slow
def test_a_batch_over_four_devices_comes_back_over_the_same_four():
    spread = in_a_new_process(on_four_devices)
    assert spread == {name: [[0, 2], [1, 2], [2, 2], [3, 2]] for name in spread}


def test_an_array_on_one_chosen_device_gives_a_result_there():
    observed = in_a_new_process(on_one_device)
    assert observed["batches"] == {name: [[2, 8]] for name in calls()}
    assert observed["singles"] == {name: [2] for name in observed["singles"]}


def test_an_array_on_a_device_is_checked_without_a_copy_to_the_host(monkeypatch):
    state, U = jax.device_put((MATRICES[1, 0], MATRICES), jax.devices()[0])
    monkeypatch.delattr("jaxqse.inputs._arrays.as_numbers")
    monkeypatch.delattr("jaxqse.inputs._operators.as_numbers")
    run = qse.estimate_state(KEY, state, qse.Probe.analytic(2, 4), 3)
    assert np.asarray(run.expectation(U[0])) == pytest.approx(np.ones(3))
    assert np.isfinite(qse.log_likelihood(run.probe, state, state))
    assert np.asarray(qse.Irrep((1, 0)).matrix(U)) == pytest.approx(MATRICES)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    print(json.dumps(globals()[sys.argv[1]]()))
