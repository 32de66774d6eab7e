"""The probe as a matrix product state, and its contraction."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from jaxqse.network._mps import measurement_mps, probe_mps
from jaxqse.network._overlap import per_query_likelihood

__all__ = [
    "amplitude_damping",
    "contraction_cost",
    "dephasing",
    "depolarizing",
    "measurement_mps",
    "per_query_likelihood",
    "probe_mps",
]

# Four released names live in `noise`, which imports this package, so they load on first use.
if _TYPE_CHECKING:
    from jaxqse.noise._cost import contraction_cost
    from jaxqse.noise._kraus import amplitude_damping, dephasing, depolarizing
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'jaxqse.network' has no attribute {name!r}")
        from jaxqse.noise import _cost, _kraus

        return getattr(_cost if name == "contraction_cost" else _kraus, name)

    def __dir__() -> list[str]:
        return __all__
