"""The sequential protocol: the paper's scaling on one register, with ordinary gates.

Let V be the estimate of U so far. A *round* of *power* T applies U and then the known gate V†, T
times over, which amplifies the error of V: with V†U = exp(−iH), the circuits see G = T·H. Their
counts correct V, and the next round has a higher power, up to the *top*. If G is ever so large that
the fit mistakes it, the run has *lost the phase*.

A `Schedule` spends a budget of queries on rounds. `simulate` runs it on a known U, and a `Learner`
runs it on counts from anywhere. In the order of reading:

    _rounds      what each round prepares and measures
    _noise       how much of the signal noise leaves
    _forecast    the error that the rounds leave
    _allocation  the rounds of least error for a budget
    _schedule    those rounds as users see them, with their predicted error
    _fit         from a round's counts to a better V
    _simulate    whole runs as one kernel, with `_evolution`'s states and `_multinomial`'s counts
    _bars        the error bars that real counts allow
    _choice      the schedule whose error bars on real counts are least, or small enough
    _history     a run on real counts: its circuits and what they gave; `_file` saves it
    _misfits     its tests of fit
    _estimate    what it answers, with `_angles` for a gate's error
    _learner     `ask` and `tell`, with `_counts` to match what it is told to its circuits
    value/       the last stage of a run that is for one amplitude or expectation value
    device/      `run` and `jaxqse learn`, which take the circuits to a device
"""

from jaxqse.sequential._angles import ErrorAngle
from jaxqse.sequential._bars import Calibration
from jaxqse.sequential._estimate import SequentialEstimate
from jaxqse.sequential._history import Setting
from jaxqse.sequential._learner import Learner
from jaxqse.sequential._schedule import Schedule
from jaxqse.sequential._simulate import Simulation, simulate
from jaxqse.sequential.device._cost import Preview
from jaxqse.sequential.device._run import preview, run

__all__ = [
    "Calibration",
    "ErrorAngle",
    "Learner",
    "Preview",
    "Schedule",
    "SequentialEstimate",
    "Setting",
    "Simulation",
    "preview",
    "run",
    "simulate",
]
