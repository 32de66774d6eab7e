"""The noise that follows every query: its forms, and the qubits that it acts on."""
