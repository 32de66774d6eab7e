"""The Jacobi likelihood on Haar samples, against NumPy and SciPy code for the same formula."""

import jax
import numpy as np
from scipy import special

import jaxqse as qse
from benchmarks.harness import Row, agree, compiled, once, steady


def series_terms(probe):
    """The f_i π_(L−i) / √(d−1) as multiples of SciPy's P_q^(a,b), with a and b."""
    a, b, q = probe.d - 2, probe.N - probe.L, np.arange(probe.L + 1)
    log_norms = special.gammaln([q + 1, q + a + b + 1]) - special.gammaln([q + a + 1, q + b + 1])
    norms = np.sqrt((2 * q + a + b + 1) / (a + 1) * np.exp(log_norms.sum(0)))
    return np.asarray(probe.coefficients)[::-1] * norms, a, b


def fidelities(U, V):
    z = np.einsum("kj,j->k", V[:, :, -1], U[:, -1].conj())
    return z.real**2 + z.imag**2


def scipy_sum(terms, a, b, U, V):
    """The plain way: one `eval_jacobi` a term, so O(L²)."""
    t = fidelities(U, V)
    return t**b * sum(c * special.eval_jacobi(q, a, b, 2 * t - 1) for q, c in enumerate(terms)) ** 2


def numpy_clenshaw(terms, a, b, chunk):
    """The best that we could write: Clenshaw's recurrence, in place, on chunks that stay in cache.

    It is rescaled to five array operations a step, and has no guard against overflow.
    """
    q = np.arange(len(terms) + 1.0)
    m = 2 * q + a + b
    slope = (m + 1) * (m + 2) / (2 * (q + 1) * (q + a + b + 1))
    shift = (a * a - b * b) / np.maximum(m * (m + 2), 1)
    back = (q + a) * (q + b) * (m + 2) / ((q + 1) * (q + a + b + 1) * np.maximum(m, 1))
    scale = np.append(1, np.cumprod(slope / 2))
    steps = [
        (2 * shift[k], terms[k] * scale[k], back[k + 1] * scale[k] / scale[k + 2])
        for k in reversed(range(len(terms)))
    ]

    def evaluate(U, V):
        result = np.empty(len(V))
        for start in range(0, len(V), chunk):
            t = fidelities(U, V[start : start + chunk])
            x = 4 * t - 2
            new, old, work = np.zeros((3, len(t)))
            for offset, term, factor in steps:
                np.add(x, offset, out=work)
                work *= new
                old *= -factor
                old += work
                old += term
                new, old = old, new
            result[start : start + chunk] = (t ** (b / 2) * new) ** 2
        return result

    return evaluate


def compare(d, L, N, samples):
    probe = qse.Probe.optimal(d, (d - 1) * L + N, L)
    U = qse.haar_unitary(jax.random.key(0), d)
    V, setup = once(qse.haar_unitary, jax.random.key(1), d, samples)
    ours, compile_seconds, peak = compiled(qse.likelihood, probe, U, V)
    terms, a, b = series_terms(probe)
    arrays = np.asarray(U), np.asarray(V)

    few = (arrays[0], arrays[1][:50_000])
    peers = [numpy_clenshaw(terms, a, b, 2**k) for k in range(11, 16)]
    peer = min(peers, key=lambda peer: steady(peer, *few, budget=0.1))
    agree(ours(probe, U, V), peer(*arrays), 1e-8)
    row = Row(
        f"d = {d}, L = {L}, N = {N}, {samples:.0e} samples",
        steady(ours, probe, U, V),
        "NumPy Clenshaw",
        steady(peer, *arrays),
        target_ratio=3,
        setup_seconds=setup,
        compile_seconds=compile_seconds,
        peak_bytes=peak,
    )
    checked = steady(qse.likelihood, probe, U, V)
    row.notes["without jit, checking V:"] = f"{row.peer_seconds / checked:.3g}x"
    if L <= 10:
        agree(ours(probe, U, V), scipy_sum(terms, a, b, *arrays), 1e-8)
        row.notes["SciPy eval_jacobi:"] = (
            f"{steady(scipy_sum, terms, a, b, *arrays) / row.seconds:.3g}x"
        )
    return row


def run(quick):
    if quick:
        yield compare(2, 10, 30, 10**4)
        return
    # At L = 1000 the peer overflows unless N is near L, which is the best split at d = 2.
    for d, L, N in [(2, 10, 30), (3, 10, 40), (2, 1000, 1000), (3, 1000, 1100)]:
        yield compare(d, L, N, 10**6)
