"""Any noise that the network takes: one channel, one for each query, a process, or crosstalk."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxqse._core import _anp as anp
from jaxqse._core._errors import InputError
from jaxqse._core._tracing import known
from jaxqse.channels._channel import ALL_NAMED, Channel, as_channel, named_noise, parse_channel
from jaxqse.channels._correlated import Crosstalk, Process, users_process
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._channels import holds_channels, is_function


class PerQuery(eqx.Module):
    """A channel of its own for each query. The Kraus operators are padded with zeros."""

    d: int = eqx.field(static=True)
    operators: Any  # (queries, or 1 if all are alike, k, d, d)

    def __repr__(self) -> str:
        return f"PerQuery(d={self.d}, channels={self.operators.shape[-4]})"


Noise = Channel | PerQuery | Process | Crosstalk


def as_noise(name: str, value: Any, d: int, n: int, register: Register | None = None) -> Noise:
    """Return the noise on n queries of dimension d. None is the channel that does nothing."""
    if value is None:
        return PerQuery(d, np.eye(d, dtype=np.complex64)[None, None])
    if isinstance(value, str):
        kind, strength = parse_channel(value, name, ALL_NAMED)
        return named_noise(kind, d, strength)
    if isinstance(value, PerQuery | Process | Crosstalk):
        if value.d != d:
            raise InputError(f"{name} is for qudits of dimension {value.d}, but d = {d}")
        return value
    if is_function(value):
        return users_process(name, value, d, n)
    stacked = isinstance(value, np.ndarray | jax.Array) and value.ndim == 4
    if not (stacked or holds_channels(value)):
        return as_channel(name, value, d, register)
    if len(value) != n:
        raise InputError(
            f"{name} holds {len(value):,} channels, but the probe makes {n:,} queries; give one "
            "channel for each query, or one for all"
        )
    each = [_operators(f"{name}[{j}]", item, d, register) for j, item in enumerate(value)]
    most = max(map(len, each))
    return PerQuery(d, anp.stack([anp.pad(K, [(0, most - len(K)), (0, 0), (0, 0)]) for K in each]))


def _operators(name: str, item: Any, d: int, register: Register | None) -> Any:
    if item is None:
        return np.eye(d, dtype=np.complex64)[None]
    return known(as_channel(name, item, d, register).kraus())
