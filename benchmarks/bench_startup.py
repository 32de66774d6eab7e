"""What a user waits for: whole processes, over one that only starts JAX and adds two numbers."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxqse as qse
from benchmarks.harness import Row, agree, once

ROUNDS = 3  # each runs every job once, so that a change in the machine's speed touches all alike
HELP_SECONDS = 0.5
SWEEP_TIMES, SWEEP_BYTES = 2.8, 320e6  # what release 0.1 took for this sweep
SHOTS = 1000

BARE = "import jax.numpy as jnp; jnp.add(1, 2).block_until_ready()"
BOUND = "import jaxqse as qse; print(qse.lower_bound(4, 100))"
SWEEP = """
import sys, jax, jaxqse as qse
from benchmarks.harness import peak_rss
jax.config.update("jax_enable_x64", True)
(row,) = qse.sweep(8, 1000, "optimal", shots=10**7, out=sys.argv[1]).rows
print(row["mean_infidelity"], row["expected_infidelity"], peak_rss())
"""


class Run(NamedTuple):
    output: str
    seconds: float
    cpu_seconds: float


def python(*arguments):
    """Run a new process, with no cache of compiled kernels."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command, root = [sys.executable, *map(str, arguments)], Path(__file__).parents[1]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    output, seconds = once(
        lambda: subprocess.check_output(command, cwd=root, env=environment, text=True)
    )
    return Run(output, seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


def jaxqse(arguments, *files):
    return python("-m", "jaxqse", *arguments.split(), *files)


def counts_files(folder):
    """The description of a qubit's circuit with four queries, and its simulated counts."""
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Statevector

    circuit, counts = folder / "experiment.qasm", folder / "counts.json"
    jaxqse("compile --queries 4 --out", circuit)
    gates = QuantumCircuit.from_qasm_file(circuit)
    read = {
        gates.find_bit(step.clbits[0]).index: gates.find_bit(step.qubits[0]).index
        for step in gates
        if step.name == "measure"
    }
    state = Statevector(gates.remove_final_measurements(inplace=False))
    state.seed(0)
    found = state.sample_counts(SHOTS, [read[bit] for bit in sorted(read)])
    counts.write_text(json.dumps({str(bits): int(count) for bits, count in found.items()}))
    return circuit.with_suffix(".json"), counts


def sweep():
    with tempfile.TemporaryDirectory() as folder:  # a new file, or the sweep would only resume
        return python("-c", SWEEP, Path(folder, "sweep.csv"))


def jobs(folder, quick):
    """Each case, with its job and the most times the bare process that it may take."""
    commands = {"estimate": 1.4}
    if not quick:
        commands |= {
            "estimate --good 1**": 2,
            **{f"plan --dim {d} --epsilon 0.01 --noise depolarizing:0.001": 3 for d in (2, 3, 4)},
            "plan --dim 64 --epsilon 0.001 --task amplitude": 2.5,
        }
    found = {f"jaxqse {c}": (partial(jaxqse, c), most) for c, most in commands.items()}
    found["lower_bound(4, 100)"] = partial(python, "-c", BOUND), 3
    if not quick:
        files = counts_files(folder)
        for confidence, most in [(0.95, 2), (0.999, 2.5)]:
            command = f"combine --confidence {confidence}"
            found[f"jaxqse {command}, on {SHOTS:,} counts"] = partial(jaxqse, command, *files), most
        found["a sweep of one point of 1e7 shots"] = sweep, SWEEP_TIMES
    return found


def medians(runs):
    """The wall time and the processor's time."""
    return np.median([(run.seconds, run.cpu_seconds) for run in runs], axis=0).tolist()


def run(quick):
    rounds = range(1 if quick else ROUNDS)
    for command in ["--help"] if quick else ["--help", "estimate --help"]:
        seconds = medians(jaxqse(command) for _ in rounds)[0]
        yield Row(f"jaxqse {command}", seconds, target_seconds=HELP_SECONDS)

    with tempfile.TemporaryDirectory() as folder:
        cases = jobs(Path(folder), quick)
        bare, results = [], {case: [] for case in cases}
        for _ in rounds:
            for k, (case, (job, _)) in enumerate(cases.items()):
                if k % 3 == 0:
                    bare.append(python("-c", BARE))
                results[case].append(job())

    bare_seconds, bare_cpu = medians(bare)
    for case, (job, most) in cases.items():
        (seconds, cpu), output = medians(results[case]), results[case][0].output
        row = Row(case, seconds, "starting JAX", bare_seconds, target_ratio=1 / most)
        row.notes = {"times as long": round(seconds / bare_seconds, 2), "at most": most}
        row.notes["in processor time"] = round(cpu / bare_cpu, 2)
        if case.startswith("lower_bound"):
            agree(float(output), qse.Probe.optimal(4, 100).infidelity(), 1e-10)
        if job is sweep:
            observed, exact, peak = map(float, output.split())
            agree(observed, exact, 0.005)
            row.peak_bytes, row.target_bytes = int(peak), SWEEP_BYTES
        yield row
