"""The probe state's description, a split of the queries and coefficients; and stacks of them."""

import math
import os
from collections.abc import Sequence
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core import _anp as anp
from jaxqse._core._checks import Counts, for_each_count, integer
from jaxqse._core._content import notes_on
from jaxqse._core._errors import InputError, InputTypeError, explained
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import is_placed, stored, where_it_is
from jaxqse._core._tracing import concretely, constant, known, require_concrete, working
from jaxqse.probe._coefficients import (
    best_split,
    closed_form_infidelity,
    infidelity_form,
    infidelity_weights,
)
from jaxqse.probe._kind import ANALYTIC, OPTIMAL, Kind, recognised
from jaxqse.probe._probe_file import read_probe, write_probe
from jaxqse.probe._split import (
    Split,
    check_size,
    check_split,
    of_split,
    paper_split,
    split_of,
)
from jaxqse.probe._unit import checked_coefficients

_STACK_REFUSAL = (
    "comes from a stack of several splits, which serves means, and laws and shots without noise; "
    "loop over stack.unstack(), or stack probes of one split"
)


class Probe(eqx.Module):
    """The state |p> = Σ f_i |Γ_i>|⊥_i> on n = (d−1)L + N qudits, with N ≥ L ≥ 0.

    The L + 1 real `coefficients` f are normalised here, and may be traced.

    Args:
        d: The dimension.
        L: The number of antisymmetric blocks of d − 1 qudits.
        N: The number of single qudits.
        coefficients: The f_i, of shape (L + 1,).

    >>> probe = qse.Probe(d=2, L=1, N=3, coefficients=[3.0, 4.0])
    >>> print(probe.queries, probe.coefficients)
    4 [0.6 0.8]
    """

    d: int = eqx.field(static=True)
    L: int = eqx.field(static=True)
    N: int = eqx.field(static=True)
    coefficients: Float[Array, " coefficients"]

    def __init__(self, d: int, L: int, N: int, coefficients: Any) -> None:
        self.d, self.L, self.N = check_split(d, L, N)
        self.coefficients = checked_coefficients(coefficients, self.L)

    @classmethod
    def analytic(cls, d: int, n: int) -> "Probe":
        """The paper's probe for n queries: L = n // 2d, and N takes the rest.

        Args:
            d: The dimension.
            n: The queries to U in one run.

        Returns:
            The probe with the coefficients `paper.analytic_coefficients`.

        >>> qse.Probe.analytic(3, 60)
        Probe(d=3, L=10, N=40, queries=60, coefficients=float64[11])
        """
        return probe_of(paper_split(*check_size(d, n)), ANALYTIC, cls)

    @classmethod
    def optimal(cls, d: int, n: int, L: int | None = None) -> "Probe":
        """The probe of least mean infidelity for n queries: on the best split, unless L is given.

        Args:
            d: The dimension.
            n: The queries to U in one run.
            L: The number of blocks, at most n // d; by default the best.

        Returns:
            The probe.

        >>> print(f"{qse.Probe.optimal(3, 48).infidelity():.6f}")
        0.010053
        """
        d, n = check_size(d, n)
        if L is None:
            L = best_split(d, n).L
        elif (L := integer("L", L, 0)) > n // d:
            raise InputError(f"L = {L} leaves N < L; at d = {d}, n = {n} it is at most {n // d}")
        return probe_of(split_of(d, n, L), OPTIMAL, cls)

    @staticmethod
    def stack(probes: Sequence["Probe"]) -> Any:
        """A batch of probes of one dimension and any splits, as an argument for `jax.vmap`.

        Probes of different splits give a `ProbeStack`. It serves `infidelity`, and without noise
        `error_distribution`, `estimate_state`, `estimate_amplitude`, `measure` and the losses that
        need only the law, all with their gradients. Each probe costs as much as the longest would
        if traced. Probes of one split give a batched `Probe`, which serves whatever a traced one
        does.

        Args:
            probes: One or more probes.

        Returns:
            The stack. Its `coefficients` have a row for each probe.

        >>> stack = qse.Probe.stack([qse.Probe.analytic(3, 48), qse.Probe.optimal(3, 48)])
        >>> print(np.round(jax.vmap(lambda probe: probe.infidelity())(stack), 4))
        [0.0117 0.0101]
        """
        try:
            probes = list(probes)
        except TypeError:
            kind = type(probes).__name__
            raise InputTypeError(f"probes must be a list of probes, got {kind}") from None
        if not probes:
            raise InputError("probes is empty; give at least one probe")
        dims = {check_probe(probe, name=f"probes[{k}]").d for k, probe in enumerate(probes)}
        if len(dims) > 1:
            raise InputError(
                f"a stack has one dimension, got d = {sorted(dims)}; make one for each"
            )
        size = max(probe.L for probe in probes) + 1
        require_memory(16 * size * len(probes), "this stack", "stack fewer or shorter probes")
        f = constant(
            anp.stack([anp.pad(known(p.coefficients), (0, size - p.L - 1)) for p in probes])
        )
        places = {split: k for k, split in enumerate(sorted({probe.split for probe in probes}))}
        if len(places) == 1:
            return eqx.tree_at(lambda probe: probe.coefficients, probes[0], f)
        ratios = np.array([(places[probe.split], 1) for probe in probes], f.dtype)
        return ProbeStack(dims.pop(), tuple(places), f, constant(ratios))

    def unstack(self) -> list["Probe"]:
        """The probes of a batch, one by one.

        Returns:
            The probes, in the order in which they were stacked.
        """
        return _unstacked([self.split] * math.prod(self.coefficients.shape[:-1]), self.coefficients)

    @property
    def split(self) -> Split:
        """The probe's d, L and N, as one hashable label."""
        return Split(self.d, self.L, self.N)

    @property
    def queries(self) -> int:
        """The number n = (d−1)L + N of forward queries to U in one run."""
        return self.split.queries

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The Young diagrams γ_i of the irreps in the probe, one for each coefficient.

        >>> qse.Probe.analytic(3, 12).shapes
        [(10, 2, 0), (9, 2, 1), (8, 2, 2)]
        """
        return self.split.shapes

    def infidelity(self) -> Float[Array, "*batch"]:
        """The exact mean of 1 − |<estimate|truth>|², differentiable in the coefficients.

        It is Σ (u_i f_i − v_i f_(i−1))². One minus `paper.mean_fidelity` (Lemma 4.1) is the same
        number, but loses every digit as it nears the machine's precision.

        Returns:
            The mean, or one for each probe of a batch.
        """
        with concretely(self):
            f = notes_on(self.coefficients).get("given", self.coefficients)
            f = working(where_it_is(f), on_device=is_placed(f))
            gap, v = infidelity_weights(self.split).astype(f.dtype)
            return stored(infidelity_form(gap, v, f), self.coefficients)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the probe as JSON, atomically. `Probe.load` returns it bit for bit.

        Args:
            path: The file to write.
        """
        f = np.asarray(checked_coefficients(self.coefficients, self.L))
        write_probe(path, self.split, f)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Probe":
        """Read a probe that `save` wrote.

        Args:
            path: The file to read.

        Returns:
            The probe.
        """
        with explained(f"cannot read the probe file {os.fspath(path)}"):
            return cls(*read_probe(path))

    def __repr__(self) -> str:
        split = f"d={self.d}, L={self.L}, N={self.N}"
        return f"Probe({split}, queries={self.queries}, coefficients={_outline(self.coefficients)})"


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
        return _unstacked(splits, self.coefficients)

    def __repr__(self) -> str:
        shown = _outline(self.coefficients)
        return f"ProbeStack(d={self.d}, splits={len(self.splits)}, coefficients={shown})"

    def _counts(self, values: list[int]) -> Any:
        index = _index(known(self._place))
        if isinstance(index, np.ndarray | np.integer):
            return np.array(values)[index]
        # Without float64 JAX's integers stop at 2³¹, and would wrap round.
        fits = max(values) <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        return jnp.asarray(np.array(values, int if fits else float))[index]


@overload
def analytic_infidelity(d: int, n: int) -> float: ...
@overload
def analytic_infidelity(d: int, n: Counts) -> np.ndarray: ...
def analytic_infidelity(d: int, n: Any) -> Any:
    """The mean infidelity of `Probe.analytic(d, n)`, at any size: (d−1) / (L + N + d + 2NL/(d+1)).

    It is `paper.analytic_infidelity` on the paper's split.

    Args:
        d: The dimension.
        n: The queries to U in one run, or an array of such whole numbers.

    Returns:
        The exact mean of 1 − |<estimate|truth>|²: a float, or a NumPy array of n's shape.

    >>> qse.analytic_infidelity(2, 4)
    0.125
    >>> qse.analytic_infidelity(2, [2, 4])
    array([0.25 , 0.125])
    """
    d = integer("d", d, 2)
    return for_each_count(lambda n: closed_form_infidelity(paper_split(d, n)), "n", n)


def probe_of(split: Split, kind: Kind, cls: type[Probe] = Probe) -> Probe:
    """The probe of this kind on a split. It says so to `kind_of`."""
    probe = cls(*split, kind.coefficients(check_split(*split)))
    notes_on(probe.coefficients)[probe.split] = kind
    return probe


def kind_of(probe: Probe) -> Kind | None:
    """A concrete probe's kind, if it has one.

    The kind is a note on the array of coefficients, and not a field. So probes of all kinds have
    one tree structure, and new coefficients cannot inherit an old kind. An array with no note, such
    as one that a file or `jit` gave back, is recognised by its values, once.
    """
    if probe.split not in (notes := notes_on(probe.coefficients)):
        notes[probe.split] = recognised(probe.split, np.asarray(probe.coefficients))
    return notes[probe.split]


def check_probe(probe: Any, d: int | None = None, name: str = "probe") -> Probe:
    """Return `probe` if it is one Probe, of dimension d where that is given."""
    if not isinstance(probe, Probe):
        if isinstance(probe, ProbeStack):
            raise InputTypeError(f"{name} {_STACK_REFUSAL}")
        raise InputTypeError(
            f"{name} must be a Probe, such as Probe.analytic(d, n); got {type(probe).__name__}"
        )
    if probe.coefficients.shape != (probe.L + 1,):
        raise InputError(f"{name} holds a batch of coefficients; map over it with jax.vmap")
    if d is not None and probe.d != d:
        raise InputError(
            f"{name} is for dimension {probe.d}, but the input has dimension {d}; "
            f"build one with d = {d}"
        )
    return probe


def _unstacked(splits: list[Split], coefficients: Array) -> list[Probe]:
    """A probe for each split, from the start of its row of coefficients."""
    rows = known(coefficients).reshape(len(splits), -1)
    return [Probe(*split, f[: split.L + 1]) for split, f in zip(splits, rows, strict=True)]


def _outline(coefficients: Any) -> str:
    """An array's dtype and shape, or whatever `jax.tree.map` has put in its place."""
    f = coefficients
    return f"{f.dtype}{list(f.shape)}" if isinstance(f, jax.Array) else repr(f)


def unit_coefficients(probe: Probe, dtype: Any) -> Array:
    """The coefficients, normalised again for a kernel.

    `jax.grad` and `jax.tree.map` reach them without the constructor, and every result must depend
    on their direction alone.
    """
    f = probe.coefficients.astype(dtype)
    return f / jnp.linalg.norm(f)


def check_member(probe: Any, d: int | None = None, noisy: bool = False) -> Any:
    """`check_probe`, for a function that also takes one probe of a stack, if there is no noise."""
    if not isinstance(probe, ProbeStack):
        return check_probe(probe, d)
    if noisy:
        raise InputTypeError(f"noise needs a probe of one split, but probe {_STACK_REFUSAL}")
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
