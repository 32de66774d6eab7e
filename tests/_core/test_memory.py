from types import SimpleNamespace

import jax
import pytest

import jaxqse as qse
from jaxqse._core import _memory


def test_a_job_past_a_small_devices_memory_is_refused_unless_the_user_overrides(monkeypatch):
    key, device = jax.random.key(0), SimpleNamespace(memory_stats=lambda: {"bytes_limit": 100})
    monkeypatch.setattr(_memory, "_reported_memory", _memory._reported_memory.__wrapped__)
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    with pytest.raises(ValueError, match="the device has 1e-07 GB; draw fewer"):
        qse.haar_unitary(key, 2)
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "1")
    assert qse.haar_unitary(key, 2).shape == (2, 2)


@pytest.mark.parametrize(
    "error",
    [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9")],
)
def test_running_out_of_memory_is_one_line_with_a_remedy(cli, monkeypatch, error):
    def exhausted(*_):
        raise error

    monkeypatch.setattr("jaxqse.planning._planner.fewest_split", exhausted)
    assert "out of memory; ask for fewer" in cli("plan", "--dim", 2, "--epsilon", 0.5).refusal


@pytest.mark.parametrize(("device", "limit"), [(0, 8e9), (6e9, 6e9), (12e9, 8e9), (60e9, 30e9)])
def test_the_limit_is_half_of_a_large_devices_memory(monkeypatch, device, limit):
    monkeypatch.setattr(_memory, "_device_memory", lambda: device)
    assert _memory.memory_limit() == limit
