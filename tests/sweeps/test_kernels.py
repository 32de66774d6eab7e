"""A sweep's kernels, as an accelerator would get them. Nothing here runs on one."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxqse.baselines._method import BYTES_PER_SHOT
from jaxqse.baselines._probe_method import draw_amplitude_errors
from jaxqse.baselines._registry import METHODS
from jaxqse.law._sampling import KNOTS
from jaxqse.sweeps._batch import summarise_points
from jaxqse.sweeps._chunks import add_runs, tally_chunk
from jaxqse.sweeps._tally import BINS
from tests.test_lowering import faults

KEY = jax.random.key(0)
BRASSARD = METHODS["brassard"].amplitude(3, 15, 1, 0.5).sampler()
AMPLITUDES = BRASSARD._replace(draw=draw_amplitude_errors, parameters=(np.ones(KNOTS), np.ones(4)))


def chunk(sampler, blocks):
    numbers, sizes = np.arange(blocks, dtype=np.uint32), np.ones(blocks, np.int32)
    kernel = partial(tally_chunk, sampler.kind(), add_runs)
    return kernel, np.zeros(BINS, np.int32), KEY, sampler.parameters, numbers, sizes


@pytest.mark.parametrize("sampler", [BRASSARD, AMPLITUDES], ids=["brassard", "amplitudes"])
def test_a_chunk_lowers_for_accelerators(sampler, float32):
    assert faults(*chunk(sampler, 2)) == set()


def test_a_batch_of_laws_lowers_for_accelerators(float32):
    sampler = METHODS["optimal"].state(3, 12).sampler()

    def batch(equations, keys, counts):
        lobes = jax.tree.map(lambda x: x[None, None], jax.vmap(sampler.prepare)(equations))
        return summarise_points(sampler.kind(), counts, keys, (lobes,), counts, counts)

    equations, keys = np.stack(sampler.parameters * 2), np.zeros((1, 1, 2, 2), np.uint32)
    assert faults(batch, equations, keys, np.ones(2, np.int32)) == set()


def test_the_memory_allowed_for_a_shot_covers_what_xla_plans():
    kernel, *arguments = chunk(AMPLITUDES, 128)
    planned = jax.jit(kernel).lower(*arguments).compile().memory_analysis().temp_size_in_bytes
    assert BYTES_PER_SHOT / 4 < planned / (128 * AMPLITUDES.block) < BYTES_PER_SHOT
