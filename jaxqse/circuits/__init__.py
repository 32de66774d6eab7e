"""The protocol as gates: Qiskit circuits to run anywhere, and the reading of their counts.

Building a circuit needs Qiskit, as in `pip install 'jaxqse[qiskit]'`. Importing this does not.
"""

from jaxqse.circuits._experiment import Experiment, experiment, probe_circuit

__all__ = ["Experiment", "experiment", "probe_circuit"]
