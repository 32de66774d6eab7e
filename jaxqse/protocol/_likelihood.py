"""The density of the measurement's outcome, on any of the three engines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._arithmetic import density_of, log_density_of, safe_sqrt
from jaxqse._core._checks import broadcast
from jaxqse._core._errors import InputError
from jaxqse._core._placement import together
from jaxqse.inputs._arrays import as_array, as_state_rows, as_unitary
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs.frameworks._objects import holds_objects, unwrap
from jaxqse.network import _overlap as _network_engine
from jaxqse.network._noisy_likelihood import noisy_likelihood, scaled_likelihood
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.protocol import _irreps_engine, _jacobi_engine

ENGINES = ("jacobi", "irreps", "network")


def likelihood(
    probe: Probe,
    U: Any,
    V: Any,
    engine: str | None = None,
    state: Any = None,
    noise: Any = None,
    key: Any = None,
) -> Float[Array, "*batch"]:
    """The density |<η_V|U^⊗n|p>|² of the outcome V, against the Haar measure.

    It is `paper.likelihood` at any size. It depends only on the last columns of U and V, which are
    the true state and the estimate. So on the "jacobi" engine either may be given as a state
    vector. The density overflows at large d, where `log_likelihood` does not.

    Args:
        probe: the probe that was measured.
        U: unitaries (..., d, d), or states (..., d) or (..., d, 1). An array whose last two axes
            are both d long is always read as unitaries, so give d states as (d, d, 1).
        V: the outcomes, in any of the same forms. The batch axes of U and V broadcast.
        engine: "jacobi", a closed form in O(L); "irreps", the paper's sum of irrep matrix
            elements; or "network", the n qudits themselves. The default is the first, and with
            `state` or `noise` the last.
        state: a `MatrixProductState` in place of the probe's own, under the same measurement.
        noise: any noise that `noisy_performance` takes. The density is then an unbiased mean over
            1,024 trajectories; `network.noisy_likelihood` takes any number, and gives its error.
        key: a JAX random key, to draw those.

    Returns:
        The density for each pair of U and V.

    >>> U = qse.haar_unitary(jax.random.key(0), 2)
    >>> print(f"{qse.likelihood(qse.Probe.analytic(2, 4), U, U):.4f}")
    7.5000
    """
    if (engine := _engine_for(engine, state, noise)) is None:
        return noisy_likelihood(probe, U, V, noise, key, state=state)[0]
    probe, U, V = _check(probe, U, V, engine)
    if engine == "jacobi" and _jacobi_engine.is_small(probe, U, V):
        return _jacobi_engine.small_density(probe, U, V)
    return density_of(*engine_overlap(probe, U, V, engine), "use log_likelihood")


def log_likelihood(
    probe: Probe,
    U: Any,
    V: Any,
    engine: str | None = None,
    state: Any = None,
    noise: Any = None,
    key: Any = None,
) -> Float[Array, "*batch"]:
    """The logarithm of `likelihood`, at any size. It is −∞ where the density is 0.

    Args:
        probe: the probe that was measured.
        U: unitaries or states, as for `likelihood`.
        V: the outcomes, likewise.
        engine: "jacobi", "irreps" or "network". Only the first takes states.
        state: a `MatrixProductState`, as for `likelihood`.
        noise: any noise, likewise.
        key: a JAX random key, to draw the noise.

    Returns:
        The log-density for each pair of U and V.

    >>> U = jnp.eye(64)
    >>> print(f"{qse.log_likelihood(qse.Probe.analytic(64, 10**6), U, U):.1f}")
    990.0
    """
    if (engine := _engine_for(engine, state, noise)) is None:
        mean, _, log_scale = scaled_likelihood(probe, U, V, noise, key, state)
        return log_density_of(safe_sqrt(mean), log_scale / 2)
    return log_density_of(*engine_overlap(*_check(probe, U, V, engine), engine))


def check_engine(engine: Any) -> str:
    """Return `engine` if it names one."""
    if not isinstance(engine, str) or engine not in ENGINES:
        raise InputError(f"engine must be 'jacobi', 'irreps' or 'network', got {engine!r}")
    return engine


def engine_overlap(probe: Probe, U: Array, V: Array, engine: str) -> tuple[Array, Array]:
    """<η_V|U^⊗n|p> = mantissa · exp(log_scale), up to a phase, for inputs already checked."""
    if engine == "jacobi":
        return _jacobi_engine.overlap(probe, U, V)
    W = _relative(U, V)
    return (_irreps_engine if engine == "irreps" else _network_engine).overlap(probe, W)


def _engine_for(engine: Any, state: Any, noise: Any) -> str | None:
    """The engine for the probe's own state with no noise; or None, for the general network."""
    if state is None and noise is None:
        return check_engine("jacobi" if engine is None else engine)
    if engine is not None and check_engine(engine) != "network":
        raise InputError(f'a state or noise needs engine="network", got {engine!r}')
    return None


@jax.jit
def _relative(U: Array, V: Array) -> Array:
    return jnp.matmul(V.conj().mT, U, precision="highest")


def _check(probe: Probe, U: Any, V: Any, engine: str) -> tuple[Probe, Array, Array]:
    engine, probe = check_engine(engine), check_probe(probe)
    U, V = _last_columns("U", U, probe.d, engine), _last_columns("V", V, probe.d, engine)
    check_probe(probe, U.shape[-2])
    check_probe(probe, V.shape[-2])
    broadcast("the batch axes of U and V", U.shape[:-2], V.shape[:-2])
    return together(probe, U, V)


def _last_columns(name: str, value: Any, d: int, engine: str) -> Array:
    """Unitaries (..., d, d), or states as columns (..., d, 1). Either way the state comes last."""
    value = unwrap(name, value)
    items = [value]
    if holds_objects(value):
        items = value = [unwrap(name, item) for item in value]
    if any(isinstance(item, Circuit) for item in items):
        return as_unitary(name, value)
    if not isinstance(value, Array | np.ndarray):
        value = as_array(name, value)
    shape = value.shape
    if len(shape) > 1 and shape[-2] == shape[-1]:
        return _unitaries(name, value)
    if engine != "jacobi":
        raise InputError(
            f"{name} is not square: its shape is {shape}; give a d × d unitary, or for a state "
            'use engine="jacobi"'
        )
    rows = value[..., 0] if shape[-2:] == (d, 1) else value
    return as_state_rows(name, rows, d)[..., None]


def _unitaries(name: str, value: Any) -> Array:
    try:
        return as_unitary(name, value)
    except InputError as error:
        with np.errstate(all="ignore"):
            unit_rows = np.allclose(np.linalg.norm(value, axis=-1), 1)
        if not unit_rows:
            raise
        raise InputError(f"{error}; if its rows are states, give {name}[..., None]") from None
