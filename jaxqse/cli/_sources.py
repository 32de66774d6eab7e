"""The probe and the gate that a command's options name. Importing this must not import JAX."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from jaxqse.inputs._load import Source
    from jaxqse.probe._probe import Probe

NAMED_PROBES = ("analytic", "optimal")


def saved_probe(choice: str | None, queries: int | None) -> "Probe | None":
    """The probe in the file that --probe names, if it names one."""
    from jaxqse.probe._probe import Probe

    if choice is None or choice in NAMED_PROBES:
        return None
    if not Path(choice).exists():
        raise click.UsageError(f"--probe {choice} is not 'analytic', 'optimal' or an existing file")
    probe = Probe.load(choice)
    if queries not in (None, probe.queries):
        raise click.UsageError(
            f"{choice} is for {probe.queries} queries, not {queries}; drop --queries"
        )
    return probe


def source_in(file: str | None, name: str | None) -> "Source | None":
    """What FILE holds, if one was given."""
    from jaxqse.inputs._load import read_source

    if file is None and name is not None:
        raise click.UsageError("--name picks an array from FILE, but no FILE was given")
    return None if file is None else read_source(file, name=name)


def gate_in(file: str | None, name: str | None = None, dim: int | None = None) -> "Source | None":
    """`source_in`, for a protocol that calls the gate. `dim` is that of --dim."""
    source = source_in(file, name)
    if source and dim not in (None, source.d):
        raise click.UsageError(f"{source.label} has dimension {source.d}; leave --dim out")
    if source and source.kind == "state":
        raise click.UsageError(
            f"{source.label} holds a state, and the protocol calls a gate; give a circuit that "
            "prepares the state, or a unitary"
        )
    return source


def opaque_gate(d: int) -> "Source":
    """What stands for U under --opaque."""
    from jaxqse.inputs._circuit import Circuit
    from jaxqse.inputs._load import Source
    from jaxqse.inputs._register import qiskit_register

    return Source("the gate query", Circuit("query", qiskit_register(d.bit_length() - 1), []))
