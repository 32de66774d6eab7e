"""The network engine against cotengra and quimb, on the same two matrix product states."""

from importlib.util import find_spec
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, agree, best_blas, cold, compiled, once, steady
from benchmarks.limits import limit_notes

TARGETS = {(2, 64): 12, (3, 36): 20}  # how many times as fast as cotengra
SAMPLED = [(2, 400), (3, 60), (4, 50)]


def run(quick):
    for d, n in [(2, 8)] if quick else TARGETS:
        yield from against_peers(d, n, 16 if quick else 256, quick)
    for kind in ("the truncated probe", "a random complex state")[: 1 if quick else 2]:
        for d, n, bond in [(2, 8, 2)] if quick else [(2, 64, 16), (3, 36, 16), (2, 64, 64)]:
            if "random" in kind or bond < 64:
                yield any_state(kind, d, n, bond, 16 if quick else 128, quick)
    if not quick:
        yield truncation()
        yield from (sampled(d, n, "amplitude_damping") for d, n in SAMPLED)
    for d, n in [(3, 12)] if quick else [(2, 512), (3, 60), (4, 32)]:
        yield largest(d, n)


def ours(probe):
    return lambda W: qse.likelihood(probe, W, jnp.eye(probe.d), engine="network")


def against_peers(d, n, samples, quick):
    probe = qse.Probe.analytic(d, n)
    # Outcomes near U, where the likelihood is large enough for agreement to mean something.
    W = qse.measure(jax.random.key(0), np.eye(d), probe, shots=samples)
    states = qse.network.measurement_mps(probe), qse.network.probe_mps(probe)
    eta, ket = (open_ends(state.tensors()) for state in states)
    function, compile_seconds, peak = compiled(ours(probe), W)
    case = f"network likelihood, d={d} n={n}, {samples} unitaries"
    expected = function(W)
    row = {"case": case, "compile_seconds": compile_seconds, "peak_bytes": peak}
    flops = qse.network.contraction_cost(probe, samples).flops

    if find_spec("cotengra"):
        best = fastest_cotengra(eta, ket, W, expected, quick)
        # Alternate the two, so that a passing load on the machine cannot fall on only one.
        rounds = [[steady(f, W, budget=0.3) for f in (function, best[0])] for _ in range(3)]
        seconds, peer_seconds = np.min(rounds, axis=0).tolist()
        row |= {"peer": "cotengra under jax.jit", "peer_seconds": peer_seconds}
        notes = {"order": best[1]}
    else:
        seconds, notes = steady(function, W), {"cotengra": "not installed"}
    notes |= limit_notes(seconds, expected, flops)
    yield Row(**row, seconds=seconds, target_ratio=TARGETS.get((d, n)), notes=notes)

    if find_spec("quimb") and not quick:  # importing it takes longer than all the quick cases
        peer, few = quimb_route(eta, ket), np.asarray(W[:16])
        agree(expected[: len(few)], peer(few), 1e-9)
        peer_seconds = best_blas(peer, few) * samples / len(few)
        notes = {"peer": f"a loop over unitaries, timed on {len(few)}"}
        yield Row(case, seconds, "quimb MPS", peer_seconds, notes=notes)
    elif not quick:
        yield Row(case, seconds, notes={"quimb": "not installed"})


def random_state(d, n, bond):
    """Complex tensors with no symmetry, whose bonds are as large as the chain allows."""
    rng, sizes = np.random.default_rng(0), [min(bond, d ** min(j, n - j)) for j in range(n + 1)]
    tensors = [rng.normal(size=(left, d, right, 2)) @ [1, 1j] for left, right in pairwise(sizes)]
    return qse.MatrixProductState.from_tensors(tensors).canonical()


def any_state(kind, d, n, bond, samples, quick):
    probe = qse.Probe.analytic(d, n)
    own = qse.network.probe_mps(probe)
    state = random_state(d, n, bond) if "random" in kind else own.truncate(bond)
    W = qse.measure(jax.random.key(0), np.eye(d), probe, shots=samples)
    function, compile_seconds, peak = compiled(
        lambda W: qse.likelihood(probe, W, np.eye(d), state=state), W
    )
    case = f"likelihood of {kind}, d={d} n={n} bond={bond}, {samples} unitaries"
    row = {"case": case, "compile_seconds": compile_seconds, "peak_bytes": peak}
    if not find_spec("cotengra"):
        return Row(**row, seconds=steady(function, W), notes={"cotengra": "not installed"})
    eta, ket = (open_ends(x.tensors()) for x in (qse.network.measurement_mps(probe), state))
    peer, order = fastest_cotengra(eta, ket, W, function(W), quick)
    rounds = [[steady(f, W, budget=0.3) for f in (function, peer)] for _ in range(3)]
    seconds, peer_seconds = np.min(rounds, axis=0).tolist()
    row |= {"peer": "cotengra under jax.jit", "peer_seconds": peer_seconds}
    return Row(**row, seconds=seconds, target_ratio=2, notes={"order": order})


def truncation(d=2, n=64, bond=48, kept=16):
    state, case = random_state(d, n, bond), f"truncate, d={d} n={n}, bond {bond} to {kept}"
    if not find_spec("quimb"):
        return Row(case, steady(state.truncate, kept), notes={"quimb": "not installed"})
    import quimb.tensor as qtn

    whole = qtn.MatrixProductState(open_ends(state.tensors()), shape="lpr")

    def peer():
        cut = whole.copy()
        cut.compress(form="left", max_bond=kept, cutoff=0)
        return cut

    ours = qtn.MatrixProductState(open_ends((cut := state.truncate(kept)).tensors()), shape="lpr")
    theirs = peer() / peer().norm()
    agree(abs(ours.H @ theirs), 1.0, 1e-9)
    agree(1 - cut.discarded, abs(whole.H @ theirs) ** 2, 1e-9)
    notes = {"infidelity between the two": f"{abs(1 - abs(ours.H @ theirs) ** 2):.0e}"}
    return Row(case, best_blas(state.truncate, kept), "quimb", best_blas(peer), notes=notes)


def sampled(d, n, name):
    """A new process: the default `noisy_performance` with np = 1, at a Haar-random U."""
    error, seconds, peak = cold(_sampled, d, n, name)
    case, notes = f"sampled means, {name}, d={d} n={n}", {"standard error": f"{error:.1%}"}
    targets = {"target_seconds": 120, "target_bytes": 4e9, "holds": error <= 0.02}
    return Row(case, seconds, peak_bytes=peak, notes=notes, **targets)


def _sampled(d, n, name):
    U, probe = qse.haar_unitary(jax.random.key(1), d), qse.Probe.optimal(d, n)
    result = qse.noisy_performance(probe, f"{name}:{1 / n}", U, jax.random.key(0))
    return float(result.infidelity_error / result.infidelity)


def open_ends(tensors):
    """The tensors without the two outer bonds of size 1, as both peers expect."""
    return [np.asarray(A) for A in (tensors[0][0], *tensors[1:-1], tensors[-1][..., 0])]


def fastest_cotengra(eta, ket, W, expected, quick):
    """The fastest of cotengra's compiled expressions over several contraction orders."""
    import cotengra

    n, d = len(ket), W.shape[-1]
    inputs, shapes = [], []
    for j in range(n):
        legs = slice(j == 0, 3 - (j == n - 1))
        bra_legs, ket_legs = (f"e{j}", f"a{j}", f"e{j + 1}"), (f"p{j}", f"b{j}", f"p{j + 1}")
        inputs += [bra_legs[legs], ("z", f"a{j}", f"b{j}"), ket_legs[legs]]
        shapes += [eta[j].shape, (len(W), d, d), ket[j].shape]
    inputs, output, _ = cotengra.utils.canonicalize_inputs(inputs, ("z",))[:3]
    sizes = {
        i: s
        for term, shape in zip(inputs, shapes, strict=True)
        for i, s in zip(term, shape, strict=True)
    }
    searched = cotengra.RandomGreedyOptimizer(max_repeats=32, seed=0, parallel=False)
    trees = {
        "searched": searched.search(inputs, output, sizes).subtree_reconfigure(minimize="combo")
    }
    if not quick:  # the textbook order: the ket's tensor, the gate, then the bra's, site by site
        order = [3 * j + k for j in range(n) for k in (2, 1, 0)]
        path = [(order[0], order[1])] + [(3 * n + j, k) for j, k in enumerate(order[2:])]
        trees["sweep"] = cotengra.ContractionTree.from_path(inputs, output, sizes, ssa_path=path)

    candidates = []
    for name, tree in trees.items():
        expression = cotengra.array_contract_expression(inputs, output, sizes, optimize=tree)

        def peer(W, expression=expression):
            arrays = [x for j in range(n) for x in (jnp.asarray(eta[j]), W, jnp.asarray(ket[j]))]
            return jnp.abs(expression(*arrays, backend="jax")) ** 2

        function = compiled(peer, W)[0]
        agree(expected, function(W), 1e-9)
        candidates.append((steady(function, W, budget=0.3), function, name))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def quimb_route(eta, ket):
    import quimb.tensor as qtn

    bra, probe = (qtn.MatrixProductState(tensors, shape="lpr") for tensors in (eta, ket))

    def likelihood(W):
        turned = probe.copy()
        for site in range(len(ket)):
            turned.gate_(W, site, contract=True)
        return abs(bra @ turned) ** 2  # η is real

    return lambda batch: np.array([likelihood(W) for W in batch])


def largest(d, n):
    """A new process: compilation, the peak resident memory, and agreement with the closed form."""
    (seconds, compile_seconds, error), _, peak = cold(_largest, d, n)
    return Row(
        f"network likelihood, d={d} n={n}, compilation",
        compile_seconds,
        target_seconds=10,
        peak_bytes=peak,
        target_bytes=4e9,
        notes={
            "seconds for 16 unitaries": f"{seconds:.2g}",
            "error against jacobi": f"{error:.1e}",
        },
    )


def _largest(d, n):
    probe = qse.Probe.analytic(d, n)
    near = qse.measure(jax.random.key(0), np.eye(d), probe, shots=8)
    W = np.concatenate([near, qse.haar_unitary(jax.random.key(1), d, (8,))])
    function, compile_seconds, _ = compiled(ours(probe), W)
    values, seconds = once(function, W)
    expected = qse.likelihood(probe, W, np.eye(d))
    agree(values, expected, 1e-8)
    return seconds, compile_seconds, float(np.abs(values - expected).max() / expected.max())
