"""The probe state's description: a split of the queries, and coefficients."""

import math
import os
from collections.abc import Sequence
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._arithmetic import power_of_two
from jaxqse._core._checks import Counts, for_each_count, integer
from jaxqse._core._content import notes_on
from jaxqse._core._errors import InputError, InputTypeError, explained
from jaxqse._core._placement import is_placed, stored, where_it_is
from jaxqse._core._tracing import concretely, is_traced, known, working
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
    paper_split,
    split_of,
)

_ROUNDINGS = 16  # within which a norm counts as 1

STACK_REFUSAL = (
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
        self.coefficients = _checked_coefficients(coefficients, self.L)

    @classmethod
    def analytic(cls, d: int, n: int) -> "Probe":
        """The paper's probe for n queries: L = n // 2d, and N takes the rest.

        Args:
            d: The dimension.
            n: The queries to U in one run.

        Returns:
            The probe with the paper's coefficients.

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
        from jaxqse.probe._stack import stack_probes

        return stack_probes(probes)

    def unstack(self) -> list["Probe"]:
        """The probes of a batch, one by one.

        Returns:
            The probes, in the order in which they were stacked.
        """
        return unstacked([self.split] * math.prod(self.coefficients.shape[:-1]), self.coefficients)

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

        It is Σ (u_i f_i − v_i f_(i−1))². The paper's 1 − Σ (x_i f_i + y_i f_(i−1))² is the same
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
        f = np.asarray(_checked_coefficients(self.coefficients, self.L))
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
        return f"Probe({split}, queries={self.queries}, coefficients={outline(self.coefficients)})"


@overload
def analytic_infidelity(d: int, n: int) -> float: ...
@overload
def analytic_infidelity(d: int, n: Counts) -> np.ndarray: ...
def analytic_infidelity(d: int, n: Any) -> Any:
    """The mean infidelity of `Probe.analytic(d, n)`, at any size: (d−1) / (L + N + d + 2NL/(d+1)).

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
        from jaxqse.probe._stack import ProbeStack

        if isinstance(probe, ProbeStack):
            raise InputTypeError(f"{name} {STACK_REFUSAL}")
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


def unstacked(splits: list[Split], coefficients: Array) -> list[Probe]:
    """A probe for each split, from the start of its row of coefficients."""
    rows = known(coefficients).reshape(len(splits), -1)
    return [Probe(*split, f[: split.L + 1]) for split, f in zip(splits, rows, strict=True)]


def outline(coefficients: Any) -> str:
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


def _checked_coefficients(coefficients: Any, L: int) -> Array:
    f = where_it_is(coefficients)
    if f.dtype.kind not in "fiu":
        raise InputTypeError(f"coefficients must be real numbers, got dtype {f.dtype}")
    if f.shape != (L + 1,):
        raise InputError(f"coefficients must have shape (L + 1,) = ({L + 1},), got {f.shape}")
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if f.dtype == np.float32 else np.float64)
    if is_traced(f):
        return _normalised_tracer(f.astype(dtype))
    with concretely(f):
        return stored(_normalised(working(f, dtype, on_device=is_placed(f)), dtype), f, dtype)


def _normalised_tracer(f: Array) -> Array:
    """Traced coefficients, made unit.

    The mean infidelity's gradient is a second difference, some L² times smaller than f, so one more
    rounding of f would swamp it. A unit f therefore keeps its bits, and any other leaves them in a
    note for `Probe.infidelity`. Scaling by a power of two rounds nothing.
    """
    bits = jnp.frexp(jax.lax.stop_gradient(abs(f).max()))[1]
    unit = power_of_two(jnp.maximum(-bits, np.finfo(f.dtype).minexp), f.dtype)
    norm = jnp.linalg.norm(given := f * unit)
    fixed = jax.lax.stop_gradient(norm)
    kept = f * (1 + (fixed - norm) / norm)  # f itself, with the derivative of its direction
    result = jnp.where(
        abs(fixed - unit) <= _ROUNDINGS * np.finfo(f.dtype).eps * unit, kept, given / norm
    )
    notes_on(result)["given"] = given
    return result


def _normalised(f: Any, dtype: Any) -> Any:
    """Concrete coefficients, checked and made unit where they are: only two scalars are read."""
    largest = float(abs(f).max())
    if not math.isfinite(largest):
        raise InputError("coefficients are not finite: they hold NaN or infinity")
    if largest == 0:
        raise InputError("coefficients are all zero, so they cannot be normalised")
    norm = math.sqrt(((f / largest) ** 2).sum())
    # A vector that is unit to rounding keeps its bits, so that a saved probe loads unchanged.
    if largest > 2 or abs(norm * largest - 1) > _ROUNDINGS * np.finfo(dtype).eps:
        f = f / largest / norm
    return f
