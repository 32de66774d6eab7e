"""The probe as a matrix product state, and its contraction with and without noise."""

from jaxqse.channels._kraus import amplitude_damping, dephasing, depolarizing
from jaxqse.network._cost import contraction_cost
from jaxqse.network._noisy_likelihood import noisy_likelihood
from jaxqse.network._overlap import per_query_likelihood
from jaxqse.network._probe_states import measurement_mps, probe_mps

__all__ = [
    "amplitude_damping",
    "contraction_cost",
    "dephasing",
    "depolarizing",
    "measurement_mps",
    "noisy_likelihood",
    "per_query_likelihood",
    "probe_mps",
]
