"""Irrep matrices beside dense exponentiation, spherical and piquasso; `apply` beside ducc0."""

from importlib.util import find_spec

import jax
import numpy as np
from scipy.stats import unitary_group

import jaxqse as qse
from benchmarks.harness import Row, agree, best_blas, cold, once, steady
from benchmarks.limits import limit_notes

BATCH = 64
PEER_BATCH = 16  # `eigh` takes one matrix at a time, so a part of the batch times it as well
SETUP_SECONDS = 5


def dense_exponential(rep, U):
    """Cached dense generators, one real product to sum them, and NumPy's `eigh`."""
    generators = np.array([rep.generator(*pair).ravel() for pair in np.ndindex(rep.d, rep.d)])

    def matrices():
        x, P = np.linalg.eig(U)
        logs = ((P * np.angle(x)[:, None]) @ np.linalg.inv(P)).reshape(len(U), -1)
        q = np.empty((len(U), rep.dim, rep.dim), complex)
        for log, out in zip(logs, q, strict=True):
            H = (generators.T @ log.view(float).reshape(-1, 2)).view(complex)
            w, V = np.linalg.eigh(H.reshape(out.shape))
            np.matmul(V * np.exp(1j * w), V.conj().T, out=out)
        return q

    return matrices, lambda q: q


def spherical_wigner(rep, U):
    """One spin only, from ready quaternions, into an array that is already allocated."""
    import quaternionic
    import spherical

    spin = rep.shape[0] // 2
    wigner = spherical.Wigner(spin, ell_min=spin)
    a, b = U[:, 0, 0], U[:, 1, 0]
    rotors = quaternionic.array(np.stack([a.real, b.imag, -b.real, -a.imag], axis=-1))
    out = np.empty((len(U), wigner.Dsize), complex)
    return lambda: wigner.D(rotors, out=out), lambda D: D.reshape(-1, rep.dim, rep.dim)


def piquasso_fock(rep, U):
    """The compiled kernel with its index tables cached. It makes the lower photon numbers too.

    It is faster than each of qoptcraft's methods.
    """
    import piquasso
    from piquasso._math.fock import get_fock_space_basis
    from piquasso._simulators.fock.simulation_steps import calculate_interferometer_helper_indices

    cutoff = rep.shape[0] + 1
    tables = calculate_interferometer_helper_indices(rep.d, cutoff)
    kernel = piquasso.NumpyConnector().calculate_interferometer_on_fock_space
    basis = get_fock_space_basis(rep.d, cutoff)[-rep.dim :].tolist()
    order = [basis.index(weight) for weight in rep.weights.tolist()]
    return lambda: [kernel(u, tables)[-1] for u in U], lambda q: np.array(q)[:, order][..., order]


PEERS = {
    "generators + eigh": (dense_exponential, "numpy", 20),
    "spherical": (spherical_wigner, "spherical", 4),
    "piquasso": (piquasso_fock, "piquasso", 4),
}
CASES = [
    *(("generators + eigh", s) for s in [(10, 2, 0), (14, 3, 1), (6, 1, 1, 0), (4, 2, 1, 0)]),
    ("spherical", (32, 0)),
    ("spherical", (256, 0)),
    ("piquasso", (6, 0, 0, 0)),
]


def unitaries(d):
    U = unitary_group.rvs(d, BATCH, random_state=0)
    # spherical and ducc0 know only SU(2).
    return U / np.sqrt(np.linalg.det(U))[:, None, None] if d == 2 else U


def matrix_flops(rep):
    """The last product alone: D's Fourier series for U(2), or else each q_μ times real rows."""
    if rep.d == 2:
        return rep.dim**3
    return 4 * rep.dim * sum((part.stop - part.start) ** 2 for part in rep.branching().values())


def matrix_rows(peer, shape):
    prepare, package, target = PEERS[peer]
    rep, U = qse.Irrep(shape), unitaries(len(shape))
    q, first_call = once(rep.matrix, U)
    row = Row(f"Irrep{shape}.matrix, dim {rep.dim}, each of {BATCH}", 0.0)
    if find_spec(package):
        some = U[:PEER_BATCH] if prepare is dense_exponential else U
        matrices, in_our_basis = prepare(rep, some)
        agree(np.asarray(q)[: len(some)], in_our_basis(matrices()), 1e-10)
        row.peer, row.target_ratio = peer, target
        row.peer_seconds = best_blas(matrices, budget=0.3) / len(some)
    else:
        row.notes["peer"] = f"{package} is not installed"
    output = jax.ShapeDtypeStruct(q.shape, q.dtype)
    del q
    seconds = steady(rep.matrix, U)
    row.seconds = seconds / BATCH
    row.notes |= limit_notes(seconds, output, BATCH * matrix_flops(rep), BATCH)
    yield row
    yield Row(
        f"Irrep{shape}: tables, compilation and one call", first_call, target_seconds=SETUP_SECONDS
    )


def ducc0_rotation(spin, U, v):
    """A real field's coefficients m ≥ 0, from ready Euler angles. It turns the lower spins too."""
    import ducc0

    m = np.arange(spin + 1)
    places = m * (2 * spin + 1 - m) // 2 + spin
    fields = np.zeros((len(U), places[-1] + 1), complex)
    fields[:, places] = v[:, spin::-1]
    a, b = U[:, 0, 0], U[:, 1, 0]
    psi, phi = -np.angle(a) - np.angle(b), np.angle(b) - np.angle(a)
    jobs = list(zip(fields, psi, 2 * np.arctan2(abs(b), abs(a)), phi, strict=True))
    return lambda: [ducc0.sht.rotate_alm(field, spin, *angles)[places] for field, *angles in jobs]


def spin_apply_row(spin):
    rep, U = qse.Irrep((2 * spin, 0)), unitaries(2)
    v = np.random.default_rng(0).normal(size=(BATCH, rep.dim, 2)) @ [1, 1j]
    v = v + (-1.0) ** np.arange(-spin, spin + 1) * v[:, ::-1].conj()  # that of a real field
    case = f"Irrep{rep.shape}.apply, dim {rep.dim}, each of {BATCH}"
    row = Row(case, steady(rep.apply, U, v, budget=0.3) / BATCH)
    if find_spec("ducc0"):
        rotate = ducc0_rotation(spin, U, v)
        agree(np.asarray(rep.apply(U, v))[:, spin::-1], np.array(rotate()), 1e-10)
        row.peer, row.peer_seconds = "ducc0", steady(rotate, budget=0.3) / BATCH
    else:
        row.notes["peer"] = "ducc0 is not installed"
    return row


def apply_round_trip(shape):
    """The error of q(U†) q(U) v = v, and the time of the second call."""
    rep, U = qse.Irrep(shape), unitary_group.rvs(len(shape), random_state=0)
    v = np.random.default_rng(0).normal(size=rep.dim)
    back, seconds = once(rep.apply, U.conj().T, jax.block_until_ready(rep.apply(U, v)))
    return float(np.abs(back - v).max()), seconds


def apply_row(shape):
    (error, seconds), total, peak = cold(apply_round_trip, shape)
    if not error < 1e-10:
        raise RuntimeError(f"q(U†) q(U) v is {error:.3g} from v at shape {shape}")
    case = f"Irrep{shape}.apply, dim {qse.Irrep(shape).dim:,}"
    return Row(case, seconds, setup_seconds=total - 2 * seconds, peak_bytes=peak, target_bytes=2e9)


def engine_row(d, n, count=10_000):
    probe, U = qse.Probe.analytic(d, n), np.eye(d)
    V = qse.measure(jax.random.key(0), U, probe, count)
    density, first_call = once(qse.likelihood, probe, U, V, "irreps")
    agree(density, qse.likelihood(probe, U, V), 1e-9)
    seconds = steady(qse.likelihood, probe, U, V, "irreps", budget=0.3)
    case = f"likelihood, engine irreps, d = {d}, n = {n}, {count:,} outcomes"
    return Row(case, seconds, compile_seconds=first_call - seconds)


def run(quick):
    for peer, shape in [("generators + eigh", (4, 2, 0))] if quick else CASES:
        yield from matrix_rows(peer, shape)
    for spin in [2] if quick else [16, 128]:
        yield spin_apply_row(spin)
    for shape in [(10, 5, 0)] if quick else [(100, 50, 0), (9, 6, 4, 2, 0)]:
        yield apply_row(shape)
    for d, n in [(2, 8)] if quick else [(2, 400), (3, 60), (4, 24)]:
        yield engine_row(d, n)
