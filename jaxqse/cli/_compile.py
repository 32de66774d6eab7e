"""`jaxqse compile`: write one run of the protocol as OpenQASM, with the key to its counts."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxqse.cli._options import (
    COUNT,
    NAMED_PROBES,
    OUTPUT,
    gate_in,
    gate_options,
    gate_without_file,
    json_option,
    saved_probe,
    seed_option,
    use_float64,
)
from jaxqse.cli._outputs import CIRCUIT, DESCRIPTION, check_outputs, write_record
from jaxqse.cli._printing import print_json, print_table, remark

if TYPE_CHECKING:
    from jaxqse.hardware._query import Query
    from jaxqse.inputs._load import Source
    from jaxqse.probe._probe import Probe

EXAMPLES = """\b
Examples:
  jaxqse compile --queries 4 --out experiment.qasm
  jaxqse compile --opaque --queries 2 --twirl --seed 7 --out blank.qasm
"""


@click.command(
    "compile", epilog=EXAMPLES, short_help="Write the protocol as a circuit, for a device to run."
)
@click.argument("file", required=False)
@click.option("--queries", type=COUNT, metavar="N", help="Queries to U in a shot.")
@click.option(
    "--out", type=OUTPUT, required=True, metavar="EXPERIMENT.qasm",
    help="The circuit. Its description goes beside it, in EXPERIMENT.json.",
)  # fmt: skip
@click.option(
    "--probe", "choice", default="optimal", show_default=True, metavar="analytic|optimal|FILE",
    help="The paper's probe, the least mean infidelity, or a saved probe.",
)  # fmt: skip
@gate_options
@click.option("--twirl", is_flag=True, help="Rotate the outcomes at random, as --seed draws.")
@seed_option
@json_option
def command(
    file: str | None,
    queries: int | None,
    out: Path,
    choice: str,
    column: int | None,
    name: str | None,
    dim: int | None,
    opaque: bool,
    twirl: bool,
    seed: int,
    as_json: bool,
) -> None:
    """Write one run of the protocol as OpenQASM 2, with a description of how to decode it.

    FILE holds U, as a circuit or a matrix on one qubit or two. Without it, U is a random matrix.
    Run the circuit anywhere, and give the description and the counts to `jaxqse combine`.
    """
    if out.suffix.lower() == ".json":
        raise click.UsageError("--out names the circuit, so end it in .qasm")
    if opaque and file is not None:
        raise click.UsageError("--opaque leaves U undefined, so give no FILE")
    description_path = out.with_suffix(".json")
    inputs = [file, None if choice in NAMED_PROBES else choice]
    check_outputs((out, CIRCUIT), (description_path, DESCRIPTION), inputs=inputs)
    use_float64()
    import jax

    from jaxqse.circuits._experiment import buildable_probe

    source = gate_in(file, name, dim)
    probe = _probe(choice, dim if source is None else source.d, queries)
    _, coefficients = buildable_probe(probe, measured=True)
    from jaxqse.circuits._assembly import assemble_experiment  # these need Qiskit
    from jaxqse.hardware._qasm import qasm_text

    query, definition = _query(source or gate_without_file(probe.d, opaque, seed), column, opaque)
    key = jax.random.key(seed) if twirl else None
    circuit, description, gates = assemble_experiment(probe, coefficients, query, key)
    # The description comes first, so that there is never a circuit whose counts cannot be read.
    write_record({description_path: description.text(), out: qasm_text(circuit, definition)})
    remark(f"wrote {out} and {description_path}")
    report = probe.split._asdict() | {
        "queries": probe.queries,
        "estimates": description.estimates,
        "infidelity": float(probe.infidelity()),
        "width": circuit.num_qubits,
        "depth": circuit.depth(),
        "two_qubit_gates": gates,
        "outcomes": len(description.nodes),
        "register": description.register,
        "circuit": str(out),
        "description": str(description_path),
    }
    if as_json:
        print_json(report)
        return
    print_table(
        [
            ("estimates", description.estimates),
            ("queries", f"{probe.queries}  (L = {probe.L}, N = {probe.N})"),
            ("mean infidelity", f"{report['infidelity']:.6g} a shot, with perfect gates"),
            ("qubits", f"{report['width']}"),
            ("depth", f"{report['depth']:,}"),
            ("two-qubit gates", f"{gates:,}, outside U"),
            ("register", f"{description.register}, with {len(description.nodes):,} outcomes"),
        ]
    )


def _probe(choice: str, d: int | None, queries: int | None) -> "Probe":
    from jaxqse.probe._probe import Probe, check_probe

    if saved := saved_probe(choice, queries):
        return check_probe(saved, d, f"the probe in {choice}")
    if queries is None:
        raise click.UsageError("give --queries, such as --queries 2, or a saved --probe")
    return getattr(Probe, choice)(2 if d is None else d, queries)


def _query(source: "Source", column: int | None, opaque: bool) -> tuple["Query", str]:
    """U's place in the circuit, and the text that defines it."""
    from jaxqse.hardware._qasm import gate_definition, opaque_query
    from jaxqse.hardware._query import Query
    from jaxqse.inputs._arrays import chosen_column
    from jaxqse.inputs._register import qiskit_register

    qubits = source.d.bit_length() - 1
    definition = gate_definition(None if opaque else source.content, qubits)
    index = chosen_column(source.label, source.content, column) or 0
    query = Query(opaque_query(qubits), index, source.describe(column), qiskit_register(qubits))
    return query, definition
