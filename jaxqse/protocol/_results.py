"""What the estimates of a state and of an amplitude share."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxqse._core._errors import InputError
from jaxqse._core._tracing import constant, known, repr_of_values
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.estimates._expectation import debias, gain_and_leak
from jaxqse.law._chooser import mean_infidelity
from jaxqse.probe._probe import Probe


class Shots:
    """Independent runs of the protocol. `_SHOWN` names the field with a real number for each."""

    _SHOWN: ClassVar[str]
    probe: Probe
    _conclusive: Array | None

    @property
    def queries(self) -> int:
        """The queries to U in each shot."""
        return self.probe.queries

    @property
    def conclusive(self) -> Bool[Array, "*batch shots"]:
        """Whether each shot gave an outcome. Without noise they all do."""
        if self._conclusive is None:
            return jnp.ones_like(getattr(self, self._SHOWN), bool)
        return self._conclusive

    @repr_of_values
    def __repr__(self) -> str:
        values, mask = np.asarray(getattr(self, self._SHOWN)), self._conclusive
        batch = f"batch={values.shape[:-1]}, " if values.ndim > 1 else ""
        noisy = "" if mask is None else f"conclusive={np.count_nonzero(mask)}, "
        return (
            f"{type(self).__name__}(d={self.probe.d}, queries={self.queries}, {batch}"
            f"shots={values.shape[-1]}, {noisy}mean of {self._SHOWN}={values.mean():.6g})"
        )


def unbiased(raw: Any, total: Any, probe: Probe, noise: Channel | None = None) -> Array:
    """Turn a conclusive <ψ̂|O|ψ̂> into an unbiased estimate of <ψ|O|ψ>, given total = tr O."""
    infidelity = probe.infidelity() if noise is None else mean_infidelity(one_probe(probe), noise)
    gain = gain_and_leak(probe.d, known(infidelity, np.zeros(())))[0]
    eps = np.finfo(gain.dtype).eps
    # The mean under noise is a long sum, with more rounding than the probe's own.
    if (np.abs(gain) < (16 * eps if noise is None else eps**0.5)).any():
        remedy = "more queries or another probe" if noise is None else "weaker noise"
        raise InputError(
            "the probe's mean fidelity is 1/d, that of a blind guess, to within rounding, so "
            f"no unbiased estimate can be formed; use {remedy}"
        )
    return _debiased(raw, total, probe.d, infidelity)


@partial(jax.jit, static_argnums=2)
def _debiased(raw: Array, total: Array, d: int, infidelity: Array) -> Array:
    return debias(raw, total, d, infidelity[..., None].astype(raw.dtype))


def pooled(values: Array, conclusive: Array | None) -> Array:
    """Give each inconclusive shot the mean of the conclusive ones, where there are any."""
    return values if conclusive is None else _pooled(values, conclusive)


@jax.jit
def _pooled(values: Array, conclusive: Array) -> Array:
    count = conclusive.sum(-1, keepdims=True, dtype=values.dtype)
    mean = jnp.where(conclusive, values, 0).sum(-1, keepdims=True) / jnp.maximum(count, 1)
    return jnp.where(conclusive | (count == 0), values, mean)


def known_noise(noise: Channel | None, what: str) -> Channel | None:
    """A result's depolarizing channel, if it has one. Any other has no law, and is refused."""
    if not is_depolarizing(noise):
        raise InputError(
            f"{what} needs depolarizing noise and the probe's own state: any other biases the "
            "estimates in a way that depends on the unknown U; twirl the noise and give "
            "Channel.depolarizing, or read the simulated errors from the shots themselves"
        )
    if noise is None or noise.name != "depolarizing":  # another name has strength 0
        return None
    if np.ndim(noise.strength) == 0:
        return noise
    return Channel.depolarizing(noise.d, shared(noise.strength, 0, "channels"))


def one_probe(probe: Probe) -> Probe:
    """A result's probe, without the copies that returning it from `jax.vmap` makes."""
    return jax.tree.map(lambda leaf: shared(leaf, 1, "probes"), probe)


def shared(value: Array, ndim: int, what: str) -> Array:
    """The one value, of `ndim` axes, that every member of a batch holds."""
    if value.ndim == ndim:
        return value
    if (rows := known(value, None)) is not None:
        rows = rows.reshape(-1, *value.shape[value.ndim - ndim :])
        if (rows == rows[0]).all():
            return constant(rows[0])
    raise InputError(f"this result is a batch over {what}; call the method under jax.vmap")
