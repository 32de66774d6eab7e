"""Other routes to what `gpu.py` times, on the same device. Each imports its package when used."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import opt_einsum

import jaxqse as qse
from benchmarks.harness import agree
from jaxqse._core._devices import on_cpu
from jaxqse.probe._series import BLOCK, recurrence_rows
from jaxqse.probe._weight import log_normaliser

FEW = 2000  # items for a peer that is far slower, or needs far more memory

# Our recurrence, with one thread for each outcome and the whole series in one launch.
KERNEL = """
extern "C" __global__ void log_likelihood(const real *u, const real *states, const real *rows,
        int d, int blocks, int steps, real power, real offset, long long count, real *out) {
    long long k = blockIdx.x * (long long) blockDim.x + threadIdx.x;
    if (k >= count) return;
    const real *v = states + 2 * d * k;
    real x = 0, y = 0, s = 0, a = 0, g = 0, scale = 1;
    for (int j = 0; j < 2 * d; j += 2) {
        x += v[j] * u[j] + v[j + 1] * u[j + 1];
        y += v[j] * u[j + 1] - v[j + 1] * u[j];
    }
    for (int j = 0; j < 2 * d; j += 2) {
        real p = u[j] - x * v[j] + y * v[j + 1], q = u[j + 1] - x * v[j + 1] - y * v[j];
        s += p * p + q * q;
    }
    for (int block = 0; block < blocks; block++, rows += 3) {
        if (fmax(fabs(a), fabs(g)) > (real) 0x1p32) {
            a *= (real) 0x1p-32, g *= (real) 0x1p-32, scale *= (real) 0x1p-32;
            offset += (real) (64 * 0.6931471805599453);
        }
        for (int step = 0; step < steps; step++, rows += 3) {
            g += rows[0] * a;
            a += rows[2] * scale - rows[1] * s * g;
        }
        a *= rows[0], g *= rows[1];
    }
    out[k] = 2 * log(fabs(a)) + power * log1p(-s) + offset;
}
"""


class Peer(NamedTuple):
    """`call()` does `count` items and waits for them. `check` raises if our result differs."""

    name: str
    count: int
    call: Callable
    check: Callable


def cupy_likelihood(probe, truth, states):
    import cupy

    f, count = np.asarray(probe.coefficients), len(states)
    real, blocks = f.dtype.type, math.ceil(len(f) / BLOCK)
    header = f"typedef {'float' if real is np.float32 else 'double'} real;"
    kernel = cupy.RawKernel(header + KERNEL, "log_likelihood", options=("--std=c++17",))
    rows = cupy.asarray(recurrence_rows((probe.split,), 0, f, (blocks, BLOCK)), order="C")
    arrays = cupy.from_dlpack(truth), cupy.from_dlpack(states), rows
    numbers = real(probe.N - probe.L), real(log_normaliser(probe.split)), np.int64(count)
    out = cupy.empty(count, real)
    arguments = *arrays, *map(np.int32, (probe.d, blocks, BLOCK)), *numbers, out

    def call():
        kernel((math.ceil(count / 256),), (256,), arguments)
        cupy.cuda.Device().synchronize()

    def check(ours, tolerance):
        call()
        agree(ours[:FEW], out[:FEW].get(), tolerance)

    return Peer("a CuPy kernel", count, call, check)


def _torch_peer(name, count, compute, check):
    import torch

    def call():
        result = compute()
        if not on_cpu():
            torch.cuda.synchronize()
        return result

    return Peer(name, count, call, lambda ours, tolerance: check(ours, call().cpu(), tolerance))


def _tensor(array):
    import torch

    dtype = jax.dtypes.canonicalize_dtype(complex)
    return torch.as_tensor(np.array(array, dtype), device="cpu" if on_cpu() else "cuda")


def torch_qr(d, count, key):
    import torch

    like = _tensor(np.empty((min(count, FEW), d, d)))

    def compute():
        Q, R = torch.linalg.qr(torch.randn_like(like))
        return Q * R.diagonal(dim1=-2, dim2=-1).sgn()[:, None]

    def check(ours, theirs, tolerance):  # the draws differ, so only their unitarity can agree
        agree(*(U @ U.conj().T for U in map(np.asarray, (ours[0], theirs[0]))), tolerance)

    return _torch_peer("torch.linalg.qr", len(like), compute, check)


def torch_exponential(rep, U):
    """The logarithms of U are found beforehand, and not timed."""
    import torch

    x, P = np.linalg.eig(np.asarray(U[: FEW // 10], complex))
    logs = _tensor((P * 1j * np.angle(x)[:, None] @ np.linalg.inv(P)).reshape(len(x), -1))
    generators = _tensor([rep.generator(*pair).ravel() for pair in np.ndindex(rep.d, rep.d)])

    def compute():
        return torch.linalg.matrix_exp((logs @ generators).reshape(-1, rep.dim, rep.dim))

    def check(ours, theirs, tolerance):
        agree(ours[: len(x)], theirs.numpy(), tolerance)

    return _torch_peer("torch.linalg.matrix_exp", len(x), compute, check)


def einsum_sweep(probe, W):
    """The two matrix product states with dense tensors, contracted site by site."""
    states = qse.network.measurement_mps(probe), qse.network.probe_mps(probe)
    sites, W = list(zip(*(state.tensors() for state in states), strict=True)), W[: 10 * FEW]

    @jax.jit
    def sweep(W):
        E = jnp.ones((len(W), 1, 1), W.dtype)
        with jax.default_matmul_precision("highest"):
            for bra, ket in sites:
                E = opt_einsum.contract("zij,iak,zab,jbl->zkl", E, bra, W, ket, backend="jax")
        return abs(E[:, 0, 0]) ** 2

    def check(ours, tolerance):
        agree(ours[: len(W)], sweep(W), tolerance)

    return Peer("a jitted opt_einsum sweep", len(W), lambda: sweep(W), check)
