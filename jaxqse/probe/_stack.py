"""Probes of different splits as one pytree, over which `jax.vmap` can map."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core import _anp as anp
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import stored
from jaxqse._core._tracing import constant, known, require_concrete, working
from jaxqse.probe._coefficients import infidelity_form, infidelity_weights
from jaxqse.probe._probe import STACK_REFUSAL, Probe, check_probe, outline, unstacked
from jaxqse.probe._split import Split, of_split


class ProbeStack(eqx.Module):
    """Probes of one d and several splits, from `Probe.stack`. Under `jax.vmap` it is one of them.

    Attributes:
        d: The dimension.
        splits: The distinct splits. Like one probe's split, they are part of what `jit` compiles.
        coefficients: A row for each probe, with zeros after its own L + 1 entries. Those are
            never read.

    >>> stack = qse.Probe.stack([qse.Probe.analytic(2, 4), qse.Probe.optimal(2, 9)])
    >>> stack
    ProbeStack(d=2, splits=2, coefficients=float64[2, 5])
    >>> print(stack.queries, stack.L)
    [4 9] [1 4]
    """

    d: int = eqx.field(static=True)
    splits: tuple[Split, ...] = eqx.field(static=True)
    coefficients: Float[Array, "*batch coefficients"]
    # A probe's place in `splits`, as the ratio of two floats. `jax.grad` takes no integers, and an
    # optimiser's weight decay scales every leaf.
    _place: Float[Array, "*batch 2"]

    @property
    def L(self) -> Any:
        """Each probe's number of antisymmetric blocks."""
        return self._counts([split.L for split in self.splits])

    @property
    def N(self) -> Any:
        """Each probe's number of single qudits."""
        return self._counts([split.N for split in self.splits])

    @property
    def queries(self) -> Any:
        """Each probe's number of forward queries to U in one run."""
        return self._counts([split.queries for split in self.splits])

    def infidelity(self) -> Float[Array, "*batch"]:
        """The exact mean of 1 − |<estimate|truth>|², differentiable in the coefficients.

        Returns:
            The mean for each probe.
        """
        index, f = member(working(self))

        def weights(split: Split) -> Any:
            return np.pad(infidelity_weights(split), [(0, 0), (0, f.shape[-1] - split.L - 1)])

        both = of_split(self.splits, index, weights, f.dtype)
        return stored(infidelity_form(both[..., 0, :], both[..., 1, :], f), self.coefficients)

    def unstack(self) -> list[Probe]:
        """The probes one by one, as after a step of an optimiser.

        Returns:
            The probes, in the order in which they were stacked.
        """
        require_concrete("a traced stack has no known splits; unstack it outside jit", self._place)
        splits = [self.splits[k] for k in _index(np.asarray(self._place)).ravel()]
        return unstacked(splits, self.coefficients)

    def __repr__(self) -> str:
        shown = outline(self.coefficients)
        return f"ProbeStack(d={self.d}, splits={len(self.splits)}, coefficients={shown})"

    def _counts(self, values: list[int]) -> Any:
        index = _index(known(self._place))
        if isinstance(index, np.ndarray | np.integer):
            return np.array(values)[index]
        # Without float64 JAX's integers stop at 2³¹, and would wrap round.
        fits = max(values) <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        return jnp.asarray(np.array(values, int if fits else float))[index]


def stack_probes(probes: Sequence[Probe]) -> Probe | ProbeStack:
    """`Probe.stack`."""
    try:
        probes = list(probes)
    except TypeError:
        kind = type(probes).__name__
        raise InputTypeError(f"probes must be a list of probes, got {kind}") from None
    if not probes:
        raise InputError("probes is empty; give at least one probe")
    dims = {check_probe(probe, name=f"probes[{k}]").d for k, probe in enumerate(probes)}
    if len(dims) > 1:
        raise InputError(f"a stack has one dimension, got d = {sorted(dims)}; make one for each")
    size = max(probe.L for probe in probes) + 1
    require_memory(16 * size * len(probes), "this stack", "stack fewer or shorter probes")
    f = constant(anp.stack([anp.pad(known(p.coefficients), (0, size - p.L - 1)) for p in probes]))
    places = {split: k for k, split in enumerate(sorted({probe.split for probe in probes}))}
    if len(places) == 1:
        return eqx.tree_at(lambda probe: probe.coefficients, probes[0], f)
    ratios = np.array([(places[probe.split], 1) for probe in probes], f.dtype)
    return ProbeStack(dims.pop(), tuple(places), f, constant(ratios))


def check_member(probe: Any, d: int | None = None, noisy: bool = False) -> Any:
    """`check_probe`, for a function that also takes one probe of a stack, if there is no noise."""
    if not isinstance(probe, ProbeStack):
        return check_probe(probe, d)
    if noisy:
        raise InputTypeError(f"noise needs a probe of one split, but probe {STACK_REFUSAL}")
    if probe.coefficients.ndim > 1 or probe._place.ndim > 1:
        raise InputError("probe is a whole stack; map over it with jax.vmap")
    if d is not None and probe.d != d:
        raise InputError(
            f"the stack is for dimension {probe.d}, but the input has dimension {d}; "
            f"build one with d = {d}"
        )
    return probe


def member(stack: ProbeStack) -> tuple[Any, Any]:
    """Each probe's index into the splits, and its coefficients with the padding held at 0."""
    index = _index(stack._place)
    L = of_split(stack.splits, index, lambda split: split.L, np.int32)
    own = np.arange(stack.coefficients.shape[-1]) <= L[..., None]
    return index, anp.where(own, stack.coefficients, 0)


def _index(place: Any) -> Any:
    return (place[..., 0] / place[..., 1]).round().astype(np.int32)
