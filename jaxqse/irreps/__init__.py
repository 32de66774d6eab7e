"""Representations of U(d) in the Gelfand–Tsetlin basis."""

from jaxqse.irreps._diagrams import diagrams
from jaxqse.irreps._haar import haar_unitary
from jaxqse.irreps._irrep import Irrep

__all__ = ["Irrep", "diagrams", "haar_unitary"]
