"""The sequential protocol: the paper's scaling on one register, with ordinary gates.

A `Schedule` spends a budget of queries. `simulate` runs it on a known U, and a `Learner` runs it on
counts from anywhere.
"""

from jaxqse.sequential._simulate import Simulation, simulate
from jaxqse.sequential.device._run import run
from jaxqse.sequential.learner._estimate import SequentialEstimate
from jaxqse.sequential.learner._learner import Learner
from jaxqse.sequential.learner._settings import Setting
from jaxqse.sequential.schedule._schedule import Schedule

__all__ = ["Learner", "Schedule", "SequentialEstimate", "Setting", "Simulation", "run", "simulate"]
