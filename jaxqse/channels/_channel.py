"""The noise that follows every query."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._checks import MAX_DIMENSION, integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._tracing import constant, is_traced, known
from jaxqse.channels import _kraus
from jaxqse.channels._correlated import SLOWEST, Crosstalk, Process, rotations
from jaxqse.inputs._register import Register
from jaxqse.inputs.frameworks._channels import ANY_NOISE, labelled_kraus
from jaxqse.inputs.frameworks._labelled import Labelled, kraus_on

NAMED = {
    "depolarizing": _kraus.depolarizing,
    "dephasing": _kraus.dephasing,
    "amplitude_damping": _kraus.amplitude_damping,
}
ALL_NAMED = (*NAMED, "drift", "one_over_f")  # the last two are processes


class Channel(eqx.Module):
    """A noise channel on one qudit of dimension `d`.

    A named channel has a `name` and a `strength`, and writes out its Kraus operators only where
    they are needed. Any other has None for both, unless it turns out to be depolarizing.

    A framework's channel keeps the labels of its qubits, and acts on the qubits of U that have
    them. Bare Kraus operators are in the order of U's basis states.

    Args:
        source: Kraus operators of shape (k, d, d); a Qiskit channel or Aer's `QuantumError`; a
            QuTiP superoperator; or a channel of Cirq or PennyLane.

    >>> qse.Channel.depolarizing(1024, 0.01)
    Channel.depolarizing(1024, 0.01)
    >>> qse.Channel([[[0.8, 0], [0, 0.8]], [[0, 0.6], [0.6, 0]]])
    Channel(d=2, operators=2)
    """

    d: int = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    strength: Any
    _operators: Any
    _register: Register | None = eqx.field(static=True)

    def __init__(self, source: Any) -> None:
        if isinstance(source, Channel):
            source = _Parts(
                source.d, source.name, source.strength, source._operators, source._register
            )
        elif not isinstance(source, _Parts):
            source = _parts_of("the channel", source, None)
        self.d, self.name, self.strength, self._operators, self._register = source

    @classmethod
    def depolarizing(cls, d: int, strength: Any) -> "Channel":
        """ρ ↦ (1−p) ρ + p I/d.

        Args:
            d: The dimension.
            strength: The probability p, from 0 to 1. It may be traced.

        Returns:
            The channel.
        """
        return _named("depolarizing", d, strength)

    @classmethod
    def dephasing(cls, d: int, strength: Any) -> "Channel":
        """ρ ↦ (1−p) ρ + p diag(ρ).

        It keeps 1 − p of a coherence, where Aer's `phase_damping_error(p)` keeps √(1 − p).

        Args:
            d: The dimension.
            strength: The probability p, from 0 to 1. It may be traced.

        Returns:
            The channel.
        """
        return _named("dephasing", d, strength)

    @classmethod
    def amplitude_damping(cls, d: int, strength: Any) -> "Channel":
        """Each other basis state decays to the first, with probability p.

        Args:
            d: The dimension.
            strength: The probability p, from 0 to 1. It may be traced.

        Returns:
            The channel.
        """
        return _named("amplitude_damping", d, strength)

    @staticmethod
    def drift(d: int, rate: Any, generator: Any = None) -> Process:
        """A random process: query j = 0, 1, … is followed by exp(−i r j G).

        The slope r is Gaussian, and is drawn afresh for each run.

        Args:
            d: The dimension.
            rate: The standard deviation of r, in radians a query. It may be traced.
            generator: G, as any observable. By default it is diagonal, with evenly spaced levels
                1 apart, so that on a qubit the error is a turn by r j about Z.

        Returns:
            Noise for `noisy_performance`, `likelihood`, shots, losses and sweeps.

        >>> qse.Channel.drift(2, 0.01).unitaries(jax.random.key(0), 5).shape
        (5, 2, 2)
        """
        return rotations("drift", integer("d", d, 2), rate, generator)

    @staticmethod
    def one_over_f(d: int, angle: Any, generator: Any = None, slowest: int = SLOWEST) -> Process:
        """A random process: query j is followed by exp(−i φ_j G), where φ has a 1/f spectrum.

        Args:
            d: The dimension.
            angle: The root mean square of φ_j, in radians. It may be traced.
            generator: G, as for `drift`.
            slowest: The longest period in the spectrum, in queries. The shortest is 2.

        Returns:
            Noise for `noisy_performance`, `likelihood`, shots, losses and sweeps.

        >>> qse.Channel.one_over_f(2, 0.01)
        Channel.one_over_f(2, 0.01)
        """
        d, slowest = integer("d", d, 2), integer("slowest", slowest, 3)
        return rotations("one_over_f", d, angle, generator, float(slowest))

    @staticmethod
    def crosstalk(pair_channel: Any) -> Crosstalk:
        """After the queries, a channel acts on the qudits (1, 2), then on (2, 3), and so on.

        Args:
            pair_channel: A channel of dimension d², or anything that makes one. The earlier qudit
                is the more significant digit in its `kraus()`.

        Returns:
            Noise for `noisy_performance`, `likelihood`, shots, losses and sweeps.

        >>> qse.Channel.crosstalk([np.diag(np.exp(0.01j * np.array([1, -1, -1, 1])))])
        Channel.crosstalk(d=2, operators=1)
        """
        pair = Channel(pair_channel)
        if (d := math.isqrt(pair.d)) ** 2 != pair.d:
            raise InputError(
                f"crosstalk acts on two qudits, so its dimension must be d², but it is {pair.d}"
            )
        return Crosstalk(d, known(pair.kraus()))

    def kraus(self) -> Complex[Array, "k d d"]:
        """Write out the Kraus operators. Those of depolarizing noise take 16 d⁴ bytes.

        Returns:
            Operators K_k, of shape (k, d, d), for which the channel is ρ ↦ Σ K_k ρ K_k†.
        """
        if self._operators is None:
            return NAMED[str(self.name)](self.d, self.strength)
        return constant(self._operators)

    def __repr__(self) -> str:
        if self.name is not None:
            plain = np.ndim(known(self.strength, [])) == 0  # one number, and not traced
            return f"Channel.{self.name}({self.d}, {self.strength:{'.12g' if plain else ''}})"
        return f"Channel(d={self.d}, operators={self._operators.shape[-3]})"


class _Parts(NamedTuple):
    d: int
    name: str | None
    strength: Any
    operators: Any
    register: Register | None = None


def as_channel(name: str, value: Any, d: int, register: Register | None = None) -> Channel:
    """Return one channel of dimension d, given a `Channel`, what makes one, or "name:strength".

    `register` holds the labels of U's qubits. A channel with labels is put on those qubits.
    """
    if isinstance(value, str):
        kind, strength = parse_channel(value, name)
        return _named(kind, d, strength)
    if isinstance(value, eqx.Module) and not isinstance(value, Channel) and hasattr(value, "d"):
        raise InputTypeError(f"{name} must be one channel here, got {value!r}; {ANY_NOISE}")
    channel = value if isinstance(value, Channel) else Channel(_parts_of(name, value, d))
    if np.ndim(channel.strength) or np.ndim(channel._operators) > 3:
        raise InputError(f"{name} is a batch of channels; map over it with jax.vmap")
    same_in_any_order = channel.d == d and channel.name == "depolarizing"
    if channel._register is not None and not same_in_any_order:
        return _on_register(name, Labelled(channel._register, channel._operators), register, d)
    if channel.d != d:
        raise InputError(
            f"{name} is a channel of dimension {channel.d}, but d = {d}; make one for it"
        )
    return channel


def _on_register(name: str, channel: Labelled, register: Register | None, d: int) -> Channel:
    register, K = kraus_on(name, channel, register, d)
    return Channel(_Parts(d, None, None, K, register))


def named_noise(kind: str, d: int, strength: float) -> Channel | Process:
    """The channel or the process of this name."""
    return getattr(Channel, kind)(d, strength)


def parse_channel(
    text: str, name: str = "noise", kinds: Collection[str] = NAMED
) -> tuple[str, float]:
    """A channel's name and strength, from text such as "depolarizing:0.01"."""
    written, _, number = text.partition(":")
    kind = written.strip().lower().replace("-", "_").replace("depolarising", "depolarizing")
    if kind not in kinds:
        raise InputError(f"{name} has no channel {written!r}; choose from {', '.join(kinds)}")
    remedy = f"write it as in {kind}:0.01"
    try:
        strength = float(number)
    except ValueError:
        raise InputError(f"{name} needs a strength, got {text!r}; {remedy}") from None
    if not 0 <= strength <= 1:
        raise InputError(f"{name} needs a strength from 0 to 1, got {number}; {remedy}")
    return kind, strength


def is_depolarizing(channel: Any) -> bool:
    """Whether the noise treats every state alike. So does no channel, or one of strength 0."""
    if not isinstance(channel, Channel | None):
        return False
    if channel is None or channel.name == "depolarizing":
        return True
    return channel.name is not None and not np.any(known(channel.strength, 1))


def depolarizing_strength(channel: Channel | None, what: str) -> Any:
    """The p of a depolarizing channel: a float, unless it is traced. Any other is refused."""
    if not is_depolarizing(channel):
        raise InputError(
            f"{what} needs depolarizing noise, as the effect of any other depends on U; twirl the "
            "noise and give Channel.depolarizing, or use noisy_performance with U"
        )
    p = 0.0 if channel is None else channel.strength
    return p if is_traced(p) else float(p)


def _named(name: str, d: Any, strength: Any) -> Channel:
    d, p = integer("d", d, 2, MAX_DIMENSION), _kraus.as_strength(strength)
    return Channel(_Parts(d, name, p, None))


def _parts_of(name: str, source: Any, d: int | None) -> _Parts:
    K, register = labelled_kraus(name, source)
    K = _kraus.as_kraus(K, d if K is source else None, name)
    if not is_traced(K):
        K = _kraus.trace_preserving(name, K)
        if (p := _kraus.strength_if_depolarizing(K)) is not None:
            return _Parts(K.shape[-1], "depolarizing", np.float64(p), K, register)
    return _Parts(K.shape[-1], None, None, K, register)


def operator_count(channel: Channel) -> int:
    """How many Kraus operators the channel has, without writing them out."""
    if channel._operators is not None:
        return len(channel._operators)
    return channel.d**2 + 1 if channel.name == "depolarizing" else channel.d + 1


def apply_channel(channel: Channel, states: Array) -> Array:
    """The images of matrices (..., d, d). A named channel takes O(d²) for each."""
    if channel.name is None:
        K = jnp.asarray(channel._operators, states.dtype)
        return jnp.einsum("kab,...bc,kdc->...ad", K, states, K.conj(), precision="highest")
    d, p = channel.d, jnp.asarray(channel.strength, states.real.dtype)
    identity, trace = np.eye(d, dtype=bool), jnp.trace(states, axis1=-2, axis2=-1)
    if channel.name == "depolarizing":
        return (1 - p) * states + p / d * trace[..., None, None] * identity
    if channel.name == "dephasing":
        return jnp.where(identity, states, (1 - p) * states)
    left = jnp.where(np.arange(d) > 0, jnp.sqrt(1 - p), 1)
    return (left[:, None] * left * states).at[..., 0, 0].add(p * (trace - states[..., 0, 0]))
