"""A sweep's kernels, as an accelerator would get them. Nothing here runs on one."""

import jax
import numpy as np
import pytest

from jaxqse.baselines._method import BYTES_PER_SHOT
from jaxqse.baselines._probes import draw_amplitude_errors
from jaxqse.baselines._registry import METHODS
from jaxqse.law._sampling import KNOTS
from jaxqse.sweeps._kernels import BINS, counter, slot_drawer
from tests.test_lowering import faults

BRASSARD = METHODS["brassard"].amplitude(3, 15, 1, 0.5).sampler()
AMPLITUDES = BRASSARD._replace(draw=draw_amplitude_errors, parameters=(np.ones(KNOTS), np.ones(4)))


def chunk(sampler, blocks):
    def kernel(histogram, *slot):
        bins, moments = slot_drawer(sampler.kind(), True)(*slot)
        return counter(True)(histogram, bins), moments

    numbers, sizes = np.arange(blocks, dtype=np.uint32), np.ones(blocks, np.int32)
    arguments = np.zeros(BINS, np.int32), np.zeros(2, np.uint32), sampler.parameters, numbers, sizes
    return kernel, *jax.tree.map(lambda x: x[None], arguments)


@pytest.mark.parametrize("sampler", [BRASSARD, AMPLITUDES], ids=["brassard", "amplitudes"])
def test_a_chunk_lowers_for_accelerators(sampler, float32):
    assert faults(*chunk(sampler, 2)) == set()


def test_a_batch_of_laws_lowers_for_accelerators(float32):
    sampler = METHODS["optimal"].state(3, 12).sampler()
    lobes = jax.tree.map(lambda *x: np.stack(x), *sampler.prepare(sampler.parameters * 2))
    keys, counts = np.zeros((2, 2), np.uint32), np.ones((2, 2), np.int32)
    assert faults(slot_drawer(sampler.kind(), True), keys, (lobes,), counts, counts) == set()


def test_the_memory_allowed_for_a_shot_covers_what_xla_plans():
    kernel, *arguments = chunk(METHODS["optimal"].amplitude(4, 100, 2, 0.5).sampler(), 128)
    planned = jax.jit(kernel).lower(*arguments).compile().memory_analysis().temp_size_in_bytes
    # Whatever XLA's version, a shot holds at least its own float64.
    assert 8 <= planned / (128 * AMPLITUDES.block) < BYTES_PER_SHOT
