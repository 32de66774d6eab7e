"""How large an OpenQASM program may grow. A few lines can describe more than any machine holds."""

# Qiskit makes an object of each bit of a register, and so do we.
MAX_BITS = 10**6
# The statements that loops, gates and subroutines may expand to. Simulating as many takes minutes.
MAX_STEPS = 2 * 10**6
TOO_LONG = f"the program expands to more than {MAX_STEPS:,} steps; shorten its loops or its gates"
# The most passes of a `while` loop, and calls of subroutines. After this many statements, `for`
# loops are also taken to run to their ends. An endless program is then refused in a few seconds.
PATIENCE = 10**5
