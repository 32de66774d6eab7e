"""Gradient optimisation of a probe's coefficients, and the verdict on whether it converged."""

import math
import warnings
from typing import Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxqse._core._checks import fraction, integer
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._progress import progress
from jaxqse._core._threads import one_blas_thread
from jaxqse._core._tracing import require_concrete
from jaxqse.design._descent import MEMORY, Descent, LossFunction, OutOfSteps, Point
from jaxqse.design._held_out import descend_and_confirm
from jaxqse.design._losses import Loss, MeanInfidelity
from jaxqse.probe._probe import Probe, check_probe

Status = Literal["converged", "stalled", "max_steps", "not_finite", "sampled"]

_DISPLACEMENTS = (0.1, 0.01, 0.001)  # a shorter one follows each failure to confirm a minimum
_ROUNDINGS = 4  # two losses this many rounding errors apart really differ
_LEVEL = 30  # margins of predicted fall that count as none: one curvature is that rough a guide
_SADDLE = 1e3  # margins by which a second descent must gain, for the first to count as stuck
_FLAT = 100  # rounding errors by which a displacement must raise a loss that is not flat
_RETURN = 30  # a second descent must undo all but one part in this many of the displacement's rise


class Optimization(eqx.Module):
    """The result of `optimize_probe`.

    `probe` is the best one found. `losses[k]` is the lowest loss after k steps, so `losses[0]` is
    the start's and `losses[-1]` is `probe`'s. `status` is "converged", "stalled", "max_steps",
    "not_finite" or "sampled", and `message` gives the cause.
    """

    probe: Probe
    losses: Float[Array, " steps"]
    status: Status = eqx.field(static=True)
    message: str = eqx.field(static=True)

    @property
    def converged(self) -> bool:
        """Whether `probe` was confirmed as a local minimum of the loss."""
        return self.status == "converged"

    def __repr__(self) -> str:
        return (
            f"Optimization({self.probe!r}, loss={self.losses[-1]:.10g}, "
            f"steps={len(self.losses) - 1}, status={self.status!r}, message={self.message!r})"
        )


def optimize_probe(
    start: Probe,
    loss: LossFunction | None = None,
    *,
    max_steps: int = 2000,
    tolerance: float | None = None,
) -> Optimization:
    """Minimise `loss` over the coefficients, on the split of `start`, by autodiff and L-BFGS.

    `loss` takes a `Probe` to one real number, and JAX must be able to `jit` and `grad` it. The
    default is the mean infidelity; `jaxqse.design` has others. The work is in `start`'s dtype.

    A run has converged if its gradient vanishes, and a second descent, from a displaced point,
    comes back to the same loss. That is to within the relative `tolerance` (by default 4e-11 in
    float64 and 2e-5 in float32), or the loss's rounding error if that is larger but still small.
    A saddle fails this test, and the run carries on below it. `max_steps` counts every descent.

    A loss under noise that is sampled has no minimum to confirm, as a long descent only fits its
    samples. The result is then the step whose gain fresh samples confirm best, or else the start.

    Args:
        start: The first probe, which fixes the split and the dtype.
        loss: The function to minimise.
        max_steps: The budget of steps.
        tolerance: How closely two descents must agree, relative to the loss.

    Returns:
        The best probe found, the loss at each step, and whether the run converged.

    >>> result = qse.optimize_probe(qse.Probe(d=3, L=4, N=16, coefficients=np.ones(5)))
    >>> print(result.converged, f"{result.losses[0]:.6f} {result.losses[-1]:.6f}")
    True 0.051140 0.033730
    """
    if isinstance(start, Probe) and start.coefficients.ndim > 1:
        raise InputError("start holds a batch of coefficients; optimise from one probe at a time")
    start = check_probe(start, name="start")
    require_concrete(
        "start is traced, but optimize_probe cannot run under jit, vmap or grad", start
    )
    loss = MeanInfidelity() if loss is None else loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise InputTypeError(
            f"loss must be an instance, such as {loss.__name__}(...), not the class"
        )
    if not callable(loss):
        raise InputTypeError(f"loss must be a function of a Probe, got a {type(loss).__name__}")
    max_steps = integer("max_steps", max_steps, 1)
    precision = np.finfo(jax.dtypes.canonicalize_dtype(start.coefficients.dtype))
    default = float(precision.eps) ** (2 / 3)
    tolerance = default if tolerance is None else fraction("tolerance", tolerance)
    require_memory(
        8 * (start.L + 1) * (4 * MEMORY + 20),
        f"optimising a probe with L = {start.L:,}",
        "use fewer queries",
    )

    loss, *fresh = loss._prepared(start.split) if isinstance(loss, Loss) else [loss]
    with progress("Optimising", None) as advance, one_blas_thread():
        if fresh:
            found = descend_and_confirm(loss, fresh[0], start, tolerance, max_steps, advance)
            return Optimization(found.probe, jax.device_put(found.losses), "sampled", found.message)
        try:
            descent = Descent(loss, start, tolerance, max_steps, advance)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise InputTypeError(
                "loss cannot be traced by JAX; write it with jax.numpy, and use jnp.where, "
                "not float() or an `if`, on anything computed from the coefficients"
            ) from error
        try:
            status, message = _minimise(descent)
        except OutOfSteps:
            status = "max_steps"
            message = (
                f"max_steps = {max_steps:,} ran out before a minimum was confirmed; "
                "raise max_steps, or start again from this probe"
            )

    best = descent.best
    if best.f.sum() < 0 and (mirrored := descent.at(-best.f)).value == descent.at(best.f).value:
        best = mirrored
    probe = start if best is descent.first else Probe(*start.split, best.f.astype(descent.dtype))
    if status == "converged" and isinstance(loss, Loss) and loss._falls_short(probe, best.value):
        status, message = "stalled", _why_stalled(level=True)
    if isinstance(loss, Loss) and (caveat := loss._caveat(probe)):
        warnings.warn(caveat, stacklevel=2)
        message += f"; but {caveat}"
    losses = jax.device_put(np.asarray(descent.history, descent.dtype))
    return Optimization(probe, losses, status, message)


def _minimise(descent: Descent) -> tuple[Status, str]:
    """Descend, then displace the end point and descend again, until the two ends agree."""
    if not math.isfinite(descent.first.value):
        return "not_finite", "the loss is NaN or infinite at the start"
    if descent.split.L == 0:
        return "converged", "a split with L = 0 has only one probe"
    if not descent.first.finite:
        return "not_finite", "the loss's gradient is NaN or infinite at the start"

    point, failures, passed = descent.descend(descent.first), 0, ""
    coarsest = max(descent.tolerance, descent.eps ** (1 / 3))
    while True:
        value = point.value
        displaced, distance = descent.displace(point, _DISPLACEMENTS[failures])
        rise = displaced.value - value if displaced.finite else math.nan
        curvature = 2 * abs(rise) / distance**2
        # A Newton step would lower the loss by the square of this slope, over twice the curvature.
        steepness = float(np.square(descent.slope(point)).sum())
        second = descent.descend(displaced, curvature, value) if displaced.finite else point
        fall, rounding = value - second.value, 0.0
        margin = max(descent.tolerance * abs(value), descent.eps**2 * rise)  # the loss may be 0
        if not (abs(fall) <= margin < rise / _FLAT and steepness <= margin * curvature):
            rounding = descent.rounding(point)  # only now can it change the verdict
            margin = max(margin, _ROUNDINGS * rounding)
        level = steepness <= 2 * _LEVEL * margin * curvature

        if not level and _blocked(descent, point):
            return "not_finite", (
                "the loss or its gradient turns NaN or infinite just downhill of this probe, "
                "which is the best at which both are finite"
            )
        if fall > margin:
            if (level or rise < 0) and fall > _SADDLE * margin:
                passed = f", after leaving a saddle or shallow minimum at a loss of {value:.6g}"
            point, failures = second, failures + (not level)
        elif failures == 0 and abs(rise) <= _FLAT * rounding:
            return "stalled", (
                f"the loss is flat here, to within its {descent.dtype} rounding error of "
                f"{rounding:.1e}; try another start, or a loss that varies more"
            )
        elif _ROUNDINGS * rounding > max(coarsest * abs(value), descent.eps * rise):
            remedy = "float64, or " * (descent.dtype != np.float64) + "a larger tolerance"
            return "stalled", (
                f"the loss is too noisy: it moves by {rounding:.1e} with the last bits of the "
                f"{descent.dtype} coefficients; use {remedy}"
            )
        elif level and -fall <= min(margin, rise / _RETURN):
            return "converged", f"two descents agree on the loss to within {margin:.1e}{passed}"
        else:
            failures += 1
        if failures == len(_DISPLACEMENTS):
            if not displaced.finite:
                return "not_finite", "the loss or its gradient is NaN or infinite near this probe"
            return "stalled", _why_stalled(level)


def _blocked(descent: Descent, point: Point) -> bool:
    """Whether a short step downhill meets a loss or a gradient that is not finite."""
    step = -descent.variables.coefficients(descent.slope(point))
    step /= np.abs(step).max() or 1.0
    return not all(descent.at(point.f + t * step).finite for t in 10.0 ** -np.arange(3, 9))


def _why_stalled(level: bool) -> str:
    if level:
        return (
            "the gradient vanishes, but descents from nearby points end at other losses; this may "
            "be a saddle or a plateau, or the loss may be too ill-conditioned for this precision"
        )
    return (
        "no step lowers the loss, though its gradient does not vanish; the loss may have a kink "
        "or a jump here, a wrong gradient, or too much rounding error"
    )
