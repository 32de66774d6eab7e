"""The density of the measurement's outcome, on any of the three engines."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._checks import broadcast, is_traced
from jaxqse._core._smooth import density_of, log_density_of
from jaxqse.inputs._arrays import as_unitary
from jaxqse.network import _overlap as _network_engine
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.protocol import _irreps_engine, _jacobi_engine

ENGINES = ("jacobi", "irreps", "network")


def likelihood(probe: Probe, U: Any, V: Any, engine: str = "jacobi") -> Float[Array, "*batch"]:
    """The density |<η_V|U^⊗n|p>|² of the outcome V, against the Haar measure.

    U and V have shape (..., d, d) and broadcast. The `engine` is "jacobi", a closed form in O(L);
    "irreps", the paper's sum of irrep matrix elements; or "network", the n qudits themselves.
    The density overflows at large d, where `log_likelihood` does not.

    >>> U = qse.haar_unitary(jax.random.key(0), 2)
    >>> print(f"{qse.likelihood(qse.Probe.analytic(2, 4), U, U):.4f}")
    7.5000
    """
    U, V = _check(probe, U, V, engine)
    if engine == "jacobi" and _jacobi_engine.is_small(probe, U, V):
        return _jacobi_engine.small_density(probe, U, V)
    density = density_of(*engine_overlap(probe, U, V, engine))
    if not (is_traced(density) or np.isfinite(density).all()):
        raise ValueError(f"the likelihood overflows {density.dtype} here; use log_likelihood")
    return density


def log_likelihood(probe: Probe, U: Any, V: Any, engine: str = "jacobi") -> Float[Array, "*batch"]:
    """The logarithm of `likelihood`, at any size. It is −∞ where the density is 0.

    >>> U = jnp.eye(64)
    >>> print(f"{qse.log_likelihood(qse.Probe.analytic(64, 10**6), U, U):.1f}")
    990.0
    """
    return log_density_of(*engine_overlap(probe, *_check(probe, U, V, engine), engine))


def check_engine(engine: Any) -> str:
    """Return `engine` if it names one."""
    if not isinstance(engine, str) or engine not in ENGINES:
        raise ValueError(f"engine must be 'jacobi', 'irreps' or 'network', got {engine!r}")
    return engine


def engine_overlap(probe: Probe, U: Array, V: Array, engine: str) -> tuple[Array, Array]:
    """<η_V|U^⊗n|p> = mantissa · exp(log_scale), up to a phase, for inputs already checked."""
    if engine == "jacobi":
        return _jacobi_engine.overlap(probe, U, V)
    W = jnp.matmul(V.conj().mT, U, precision="highest")
    return (_irreps_engine if engine == "irreps" else _network_engine).overlap(probe, W)


def _check(probe: Probe, U: Any, V: Any, engine: str) -> tuple[Array, Array]:
    engine, probe = check_engine(engine), check_probe(probe)
    U, V = as_unitary("U", U), as_unitary("V", V)
    check_probe(probe, U.shape[-1])
    broadcast("U and V", U.shape, V.shape)
    check_probe(probe, V.shape[-1])
    return U, V
