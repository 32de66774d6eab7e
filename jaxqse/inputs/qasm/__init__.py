"""Reading OpenQASM: version 2 through Qiskit's parser, and version 3 by running it here."""
