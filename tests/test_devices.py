"""Results stay where their inputs are. A new process makes four devices out of the CPU."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqse as qse

KEY = jax.random.key(0)
MATRICES = np.array([[[np.cos(x), -np.sin(x)], [np.sin(x), np.cos(x)]] for x in range(8)])
ON_ONE = ("estimate_state", "likelihood")
GOOD = np.array([True, False])


def calls():
    """Functions of a batch of unitaries."""
    probe, rep = qse.Probe.analytic(2, 4), qse.Irrep((2, 0))
    return {
        "estimate_state": lambda U: qse.estimate_state(KEY, U, probe, 3).states,
        "expectation": lambda U: qse.estimate_state(KEY, U, probe, 3).expectation("X"),
        "interval": lambda U: qse.estimate_amplitude(KEY, U, GOOD, probe, 3).interval()[0],
        "measure": lambda U: qse.measure(KEY, U, probe, 3),
        "likelihood": lambda U: qse.likelihood(probe, np.eye(2), U),
        "Irrep.matrix": rep.matrix,
    }


def places(array):
    """The devices of a result, and the rows of the batch that each holds."""
    return [[shard.device.id, len(shard.data)] for shard in array.addressable_shards]


def observe():
    devices, found = jax.devices(), {}
    auto, explicit = (
        NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), PartitionSpec("batch"))
        for kind in (AxisType.Auto, AxisType.Explicit)
    )
    for name, call in calls().items():
        expected = call(MATRICES)
        homes = {"explicit": explicit} | ({"one": devices[2]} if name in ON_ONE else {})
        for where, sharding in homes.items():
            result = call(jax.device_put(MATRICES, sharding))
            np.testing.assert_allclose(result, expected, atol=1e-5, err_msg=name)
            found[f"{name}, {where}"] = places(result)

    probe, U = qse.Probe.analytic(2, 4), jax.device_put(MATRICES, auto)
    key, other, good = jax.device_put((KEY, MATRICES[0], GOOD), devices[1])
    found["likelihood, apart"] = places(qse.likelihood(probe, other, U))
    found["estimate, apart"] = places(qse.estimate_amplitude(key, U, good, probe, 3).amplitudes)
    with pytest.raises(ValueError, match=r"source\[5\] is not unitary"):
        qse.estimate_state(KEY, U.at[5].mul(2), probe)
    return found


@pytest.fixture(scope="module")
def observed():
    run = subprocess.run(
        [sys.executable, __file__],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_a_batch_over_four_devices_comes_back_over_the_same_four(observed):
    spread = {name: found for name, found in observed.items() if not name.endswith("one")}
    assert spread == {name: [[0, 2], [1, 2], [2, 2], [3, 2]] for name in spread}


def test_an_array_on_one_chosen_device_gives_a_result_there(observed):
    assert [observed[f"{name}, one"] for name in ON_ONE] == [[[2, 8]]] * len(ON_ONE)


def test_an_array_on_a_device_is_checked_without_a_copy_to_the_host(monkeypatch):
    state, U = jax.device_put((MATRICES[1, 0], MATRICES), jax.devices()[0])
    monkeypatch.delattr("jaxqse.inputs._arrays.as_numbers")
    monkeypatch.delattr("jaxqse.inputs._operators.as_numbers")
    run = qse.estimate_state(KEY, state, qse.Probe.analytic(2, 4), 3)
    assert np.asarray(run.expectation(U[0])) == pytest.approx(np.ones(3))
    assert np.asarray(qse.Irrep((1, 0)).matrix(U)) == pytest.approx(MATRICES)


if __name__ == "__main__":
    print(json.dumps(observe()))
