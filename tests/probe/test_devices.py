import os
import subprocess
import sys

PROGRAM = """
import jax, numpy as np, jaxqse as qse
from jax.sharding import NamedSharding, PartitionSpec

other = jax.devices()[1]
spread = NamedSharding(jax.make_mesh((2,), ("x",)), PartitionSpec("x"))
host = qse.Probe(3, 1, 4, [3.0, 4.0])
probe = qse.Probe(3, 1, 4, jax.device_put(np.array([3.0, 4.0]), other))
law, s = qse.error_distribution(probe), np.array([0.1, 0.2])
for result in (probe.coefficients, probe.infidelity(), law.cdf(s), law.quantile(0.5)):
    assert result.devices() == {other}
np.testing.assert_allclose(probe.infidelity(), host.infidelity(), rtol=1e-5)
law = qse.error_distribution(host)
for method in (law.sf, law.pdf):
    result = method(jax.device_put(s, spread))
    assert [part.data.shape for part in result.addressable_shards] == [(1,), (1,)]
    np.testing.assert_allclose(result, method(s), rtol=1e-4)
"""


def test_results_stay_on_their_inputs_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
