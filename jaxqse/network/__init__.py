"""The probe as a matrix product state: contraction and noise."""

from jaxqse.network._channels import amplitude_damping, dephasing, depolarizing
from jaxqse.network._overlap import per_query_likelihood

__all__ = ["amplitude_damping", "dephasing", "depolarizing", "per_query_likelihood"]
