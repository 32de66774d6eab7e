"""Sweeps along a chain of site tensors A[left bond, level, right bond]: overlaps and truncation.

A *chain* is a list of NumPy tensors, which is swept by a Python loop and compiles nothing. Or it is
one JAX array of them, padded with zeros to one shape, which is swept by `lax.scan`.

Truncation keeps the leading eigenvectors of each bond's reduced density matrix. That is the usual
sweep of singular value decompositions, but its derivative stays finite where values are equal.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core import _anp as anp
from jaxqse._core._memory import require_memory
from jaxqse.network._contraction import contract

Chain = Any


class Cut(NamedTuple):
    """For each site: a left isometry, its right bond's spectrum and lost share, and what is left.

    What is left is the matrix that joins the isometries so far to the untouched rest of the chain.
    """

    sites: Chain
    spectra: Any
    lost: Any
    remainders: Any


def padded(tensors: Sequence[Any]) -> Any:
    """The tensors as one array, (n, χ, d, χ). It is NumPy's if they all are."""
    size, d = max(max(A.shape[::2]) for A in tensors), tensors[0].shape[1]
    need = 2 * len(tensors) * size * size * d * tensors[0].dtype.itemsize
    require_memory(need, f"a chain of {len(tensors):,} tensors of bond {size:,}", "truncate it")
    return anp.stack(
        [anp.pad(A, [(0, size - len(A)), (0, 0), (0, size - A.shape[2])]) for A in tensors]
    )


@anp.jit
def overlap(bra: Chain, ket: Chain) -> tuple[Any, Any]:
    """<bra|ket> as a mantissa and the logarithm of a scale."""

    def step(E: Any, A: Any, B: Any) -> tuple[Any, Any]:
        E = contract("ij,iak,jal->kl", E, A.conj(), B)
        return E / (size := _largest(E)), (anp.log(size),)

    start = _corner(len(bra[0]), len(ket[0]), anp.result_type(bra[0], ket[0]))
    E, (logs,) = _sweep(step, start, bra, ket)
    return E[0, 0], anp.asarray(logs).sum()


@partial(anp.jit, static_argnums=2)
def cut(chain: Chain, kept: Any, width: int, allowed: float = 0.0) -> Cut:
    """Sweep from the left, and keep `kept[j]` ≤ `width` states on the bond after site j.

    A NumPy chain keeps fewer where that loses no more than the share `allowed`.
    """

    def gram(R: Any, A: Any) -> tuple[Any, Any]:
        before = contract("iaj,jl,kal->ik", A, R, A.conj())
        return before / _largest(before), (R,)

    def step(carry: Any, A: Any, R: Any, keep: Any) -> tuple[Any, Any]:
        C, rows = carry
        M = contract("xi,iaj->xaj", C, A).reshape(-1, A.shape[2])
        rho = contract("xj,jl,yl->xy", M, R, M.conj())
        rho = rho / anp.trace(rho).real
        if anp.is_jax(rho):  # a state of the padding must come last
            padding = jnp.arange(len(rho)) >= rows * A.shape[1]
            spectrum, Q = _leading(rho - jnp.diag(padding.astype(rho.dtype)), keep)
            Q = Q[:, :width]
        else:
            spectrum, Q = (x[..., ::-1] for x in np.linalg.eigh(rho))
            tails = spectrum[::-1].cumsum()[::-1]
            keep = min(keep, max((tails > allowed).sum(), 1)) if allowed else keep
            Q = Q[:, :keep]
        spectrum = anp.maximum(spectrum, 0)
        lost = anp.where(np.arange(len(spectrum)) >= keep, spectrum, 0).sum()
        C = contract("xk,xj->kj", Q.conj(), M)
        C = C / anp.sqrt(contract("kj,jl,kl->", C, R, C.conj()).real)
        return (C, keep), (Q.reshape(-1, A.shape[1], Q.shape[1]), spectrum, lost, C)

    first, last = len(chain[0]), chain[-1].shape[2]
    _, (grams,) = _sweep(gram, _corner(last, last, chain[0].dtype), chain, reverse=True)
    start = _corner(width if anp.is_jax(kept) else 1, first, chain[0].dtype)
    return Cut(*_sweep(step, (start, anp.ones_like(kept[0])), chain, grams, kept)[1])


@jax.custom_jvp
def _leading(rho: Any, keep: Any) -> tuple[Any, Any]:
    """The falling eigenvalues, and the eigenvectors with all but the first `keep` set to 0."""
    spectrum, Q = (x[..., ::-1] for x in jnp.linalg.eigh(rho))
    return spectrum, jnp.where(jnp.arange(len(Q)) < keep, Q, 0)


@_leading.defjvp
def _leading_jvp(primals: Any, tangents: Any) -> Any:
    # Mixing among the kept vectors changes no state, so only that with the others is followed.
    rho, keep = primals
    spectrum, Q = (x[..., ::-1] for x in jnp.linalg.eigh(rho))
    kept, gaps = jnp.arange(len(Q)) < keep, spectrum - spectrum[:, None]
    mixes = kept & ~kept[:, None] & (gaps > jnp.finfo(gaps.dtype).eps)
    change = contract("xi,xy,yj->ij", Q.conj(), tangents[0], Q)
    turn = contract("xi,ij->xj", Q, jnp.where(mixes, change / jnp.where(mixes, gaps, 1), 0))
    return (spectrum, jnp.where(kept, Q, 0)), (jnp.diagonal(change).real, turn)


def _sweep(step: Callable[..., Any], carry: Any, *chains: Chain, reverse: bool = False) -> Any:
    """`lax.scan` of step(carry, *items), which returns the next carry and a tuple."""
    if not isinstance(chains[0], list):
        return jax.lax.scan(lambda carry, x: step(carry, *x), carry, chains, reverse=reverse)
    order, results = slice(None, None, -1 if reverse else 1), []
    for items in list(zip(*chains, strict=True))[order]:
        carry, result = step(carry, *items)
        results.append(result)
    return carry, tuple(map(list, zip(*results[order], strict=True)))


def _corner(rows: int, columns: int, dtype: Any) -> np.ndarray:
    return np.outer(np.eye(1, rows), np.eye(1, columns)).astype(dtype)


def _largest(E: Any) -> Any:
    size = abs(anp.fixed(E)).max()
    return anp.where(size > 0, size, 1)
