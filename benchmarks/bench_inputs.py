"""Linear reading time, the memory of a wide circuit, and the cost of the unitarity check."""

import contextlib
import io
import json
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.stats import unitary_group

import jaxqse as qse
from benchmarks.harness import Row, agree, cold, once, steady
from jaxqse.cli._main import run_command as command_line
from jaxqse.inputs._arrays import as_unitary

# Linear reading keeps the time for each entry fixed; quadratic would multiply it by 11.
SLACK = 1.5


def _table(cell, delimiter):
    def write(path, U):
        path.write_text("\n".join(delimiter.join(map(cell, row)) for row in U.tolist()))

    return write


WRITERS = {
    "np.savetxt": np.savetxt,
    "MATLAB CSV": _table(lambda z: f"{z.real!r}{z.imag:+}i", ","),
    "Julia": _table(lambda z: f"{z.real!r} {'+-'[z.imag < 0]} {abs(z.imag)!r}im", "\t"),
    "JSON pairs": lambda path, U: path.write_text(
        json.dumps(np.stack([U.real, U.imag], -1).tolist())
    ),
}


def _reading(folder, small, large):
    matrices = [unitary_group.rvs(d, random_state=0) for d in (small, large)]
    for form, write in WRITERS.items():
        times, path = [], folder / "U.txt"
        for U in matrices:
            write(path, U)
            loaded, seconds = once(qse.load, path)
            agree(loaded, U, 1e-14)
            times.append(min(seconds, once(qse.load, path)[1]))
        linear = times[0] * (large / small) ** 2
        row = Row(f"read {form}, {large} × {large}", times[1], target_seconds=SLACK * linear)
        row.notes = {f"seconds at {small} × {small}": times[0], "over linear": times[1] / linear}
        if form == "np.savetxt":
            row.peer = "np.loadtxt"
            row.peer_seconds = once(partial(np.loadtxt, dtype=complex), path)[1]
        yield row


def _estimate(path):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return command_line(["estimate", str(path), "--queries", "1e8", "--json"])


def _circuits(folder, qubits):
    for count, status, verb in ((qubits, 0, "estimate"), (40, 2, "refuse")):
        layer = "".join(f"ry(0.{k + 1}) q[{k}]; cx q[{k}], q[{k + 1}];\n" for k in range(count - 1))
        path = folder / "circuit.qasm"
        path.write_text(f'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[{count}];\n{layer * 5}')
        found, seconds, peak = cold(_estimate, path)
        if found != status:
            raise RuntimeError(f"the {count}-qubit circuit gave exit status {found}")
        row = Row(f"{verb} a {count}-qubit circuit", seconds, peak_bytes=peak, target_bytes=2e9)
        row.target_seconds = 5 if status else None
        yield row


def _checking(count):
    def plain(V):
        return np.abs(V.conj().swapaxes(-1, -2) @ V - np.eye(V.shape[-1])).max()

    for d in (2, 4):
        batch = np.tile(unitary_group.rvs(d, size=1000, random_state=0), (count // 1000, 1, 1))
        seconds = steady(as_unitary, "V", jnp.asarray(batch), budget=0.3)
        case = f"check {count:,} unitaries, d = {d}"
        yield Row(case, seconds, "NumPy matmul", steady(plain, batch, budget=0.3))


def run(quick):
    with tempfile.TemporaryDirectory() as name:
        yield from _reading(Path(name), *((60, 200) if quick else (300, 1000)))
        if find_spec("qiskit"):
            yield from _circuits(Path(name), 8 if quick else 20)
    yield from _checking(50_000 if quick else 10**6)
