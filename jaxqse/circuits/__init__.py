"""The protocol as gates: Qiskit circuits to run anywhere, and the reading of their counts.

Building a circuit needs the package qiskit. Importing this does not.
"""

from jaxqse.circuits._experiment import Experiment, experiment, probe_circuit

__all__ = ["Experiment", "experiment", "probe_circuit"]
