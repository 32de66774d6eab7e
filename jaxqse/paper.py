"""The paper in plain JAX: Kean Chen, arXiv:2510.25750, sections 3 and 4, in their own order.

This is the slow and obvious reference, to read beside the paper. It is differentiable, and the
tests hold every fast engine to it. A function with a fast path names it.

A `probe` supplies the paper's letters: the dimension d, the numbers L and N, which make
n = (d − 1)L + N queries, and the coefficients f. The paper takes L = n/2d, but any N ≥ L will do.
U and V are unitaries, with any leading batch axes. A state of the n qudits is written in the sum of
the irreps Q_γi, since the paper's fixed vectors |⊥_γi> drop out of every result.

>>> probe = qse.Probe.analytic(d=3, n=12)
>>> U, V = qse.haar_unitary(jax.random.key(0), 3, 2)
>>> np.allclose(qse.paper.likelihood(probe, U, V), qse.likelihood(probe, U, V))
True
>>> print(f"{1 - qse.paper.mean_fidelity(probe):.6f} {qse.paper.analytic_infidelity(3, 2, 8):.6f}")
0.095238 0.095238
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._checks import integer
from jaxqse.irreps import Irrep
from jaxqse.probe._probe import Probe

__all__ = [
    "analytic_coefficients",
    "analytic_infidelity",
    "gamma_index",
    "gamma_vector",
    "irrep_matrices",
    "likelihood",
    "mean_fidelity",
    "measurement_vector",
    "probe_state",
    "shapes",
]

# Section 3.1: the Γ-shaped tableaux


def shapes(probe: Probe) -> list[tuple[int, ...]]:
    """Definition 3.1: the Young diagrams γ_i = (N + L − i, L, …, L, i) of d rows, for 0 ≤ i ≤ L.

    `probe.shapes` is the same.
    """
    d, L, N = probe.split
    return [(N + L - i, *[L] * (d - 2), i) for i in range(L + 1)]


def gamma_index(probe: Probe, i: int) -> int:
    """Definition 3.1: where the tableau Γ_i is in the Gelfand–Tsetlin basis of `Irrep(γ_i)`.

    Its letters below d fill a rectangle of width L. So its pattern has the top row γ_i, and every
    entry beneath that is L.
    """
    shape = shapes(probe)[integer("i", i, 0, probe.L)]
    lower_rows = [(probe.L,) * length for length in range(probe.d - 1, 0, -1)]
    return Irrep(shape).patterns.index((shape, *lower_rows))


def gamma_vector(probe: Probe, i: int) -> Array:
    """The basis vector |Γ_i> of the irrep Q_γi."""
    index = gamma_index(probe, i)
    return jnp.zeros(Irrep(shapes(probe)[i]).dim).at[index].set(1)


def irrep_matrices(probe: Probe, V: Array) -> list[Array]:
    """Section 2.2: the matrices q_γi(V), by which V^⊗n acts on the irreps Q_γi."""
    return [Irrep(shape).matrix(V) for shape in shapes(probe)]


# Section 3.2: the probe state


def probe_state(probe: Probe, U: Array | None = None) -> Array:
    """Definition 3.2: |p> = Σ f_i |Γ_i>. With U, the state U^⊗n |p> = Σ f_i q_γi(U) |Γ_i>.

    `network.probe_mps` is |p> on the n qudits themselves.
    """
    q = irrep_matrices(probe, jnp.eye(probe.d) if U is None else U)
    f = _unit_coefficients(probe)
    parts = [f[i] * q[i][..., :, gamma_index(probe, i)] for i in range(probe.L + 1)]
    return jnp.concatenate(parts, axis=-1)


# Section 3.3: the pretty good measurement


def measurement_vector(probe: Probe, V: Array) -> Array:
    """|η_V> = Σ √(dim γ_i) q_γi(V) |Γ_i>. The measurement's elements are |η_V><η_V| dV.

    `network.measurement_mps` is |η_1> on the n qudits themselves.
    """
    parts = []
    for i, q in enumerate(irrep_matrices(probe, V)):
        dim = q.shape[-1]
        parts.append(dim**0.5 * q[..., :, gamma_index(probe, i)])
    return jnp.concatenate(parts, axis=-1)


# Section 3.4, Protocol 1: prepare |p>, apply U^⊗n, measure to get V, and answer V|d>.
# `measure` draws such outcomes V, and `estimate_state` the answers.

# Section 4: bounding the error


def likelihood(probe: Probe, U: Array, V: Array) -> Array:
    """The proof of Lemma 4.1: the density of the outcome V, against the Haar measure.

        |<η_V| U^⊗n |p>|² = |Σ f_i √(dim γ_i) <Γ_i| q_γi(V†U) |Γ_i>|²

    `jaxqse.likelihood` computes it at any size.
    """
    f, amplitude = _unit_coefficients(probe), jnp.zeros(())
    W = jnp.matmul(jnp.conj(V).mT, U, precision="highest")
    for i, q in enumerate(irrep_matrices(probe, W)):
        dim, k = q.shape[-1], gamma_index(probe, i)
        amplitude = amplitude + f[i] * dim**0.5 * q[..., k, k]
    return amplitude.real**2 + amplitude.imag**2


def mean_fidelity(probe: Probe) -> Array:
    """Lemma 4.1: the mean of |<d|V†U|d>|² over the outcomes is Σ (f_i x_i + f_(i−1) y_i)².

    `probe.infidelity()` is one minus this, with no loss of digits. `haar_average` samples it.
    """
    d, L, N = probe.split
    i = np.arange(L + 1.0)
    x = np.sqrt((N + d - i - 1) * (N - i + 1) / ((L + N + d - 2 * i - 1) * (L + N + d - 2 * i)))
    y = np.sqrt((L - i + 1) * (L + d - i - 1) / ((L + N + d - 2 * i + 1) * (L + N + d - 2 * i)))
    f = _unit_coefficients(probe)
    f_before = jnp.append(0, f[:-1])  # f_(−1) = 0
    return jnp.sum((f * x + f_before * y) ** 2)


# Section 4.1: instantiating f_i


def analytic_coefficients(d: int, L: int, N: int) -> Array:
    """The paper's choice of the f_i, normalised. `Probe.analytic` has them at any size.

    f_i = g_i √((L+N+d−2i−1) Π_(j=2…d−1) (N+j−i−1)(L+d−j−i)), with g_i = (i + 1)(L + N + d − i).
    """
    i = np.arange(L + 1.0)
    g = (i + 1) * (L + N + d - i)
    product = np.prod([(N + j - i - 1) * (L + d - j - i) for j in range(2, d)], axis=0)
    f = g * np.sqrt((L + N + d - 2 * i - 1) * product)
    return jnp.asarray(f / np.linalg.norm(f))


def analytic_infidelity(d: int, L: int, N: int) -> float:
    """Lemmas 4.2 and 4.3: the mean infidelity with those coefficients.

    With L = n/2d it is O(d³ / (n (n + d²))), which is Theorem 1.2. `jaxqse.analytic_infidelity`
    takes n.
    """
    return (d - 1) / (L + N + d + 2 * N * L / (d + 1))


def _unit_coefficients(probe: Probe) -> Array:
    """The f_i, with Σ f_i² = 1 also after `jax.grad` or an optimiser has moved them."""
    return probe.coefficients / jnp.linalg.norm(probe.coefficients)
