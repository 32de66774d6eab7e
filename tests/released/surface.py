"""Everything of jaxqse that a user's program can depend on, as plain data.

To record a release, run this file with that release installed and a new folder as its argument.
"""

import contextlib
import inspect
import io
import json
import sys
from pathlib import Path

import click
import jax
import numpy as np

import jaxqse as qse
from jaxqse.cli._main import group, run_command as run

COMMANDS = [
    "estimate --queries 8 --shots 4 --good 1** --noise depolarizing:0.1",
    "estimate --epsilon 0.5 --shots 4",
    "plan --dim 2 --epsilon 0.3",
    "plan --dim 2 --epsilon 0.6 --task amplitude --rank 1",
    "optimize --dim 2 --queries 4 --objective monte-carlo --samples 2000",
    "optimize --dim 2 --queries 2 --objective failure --epsilon 0.5",
    "optimize --dim 2 --queries 2 --objective noise --noise depolarizing:0.1",
    "sweep --dim 2 --queries 4 1e9 --method optimal --shots 4 --out keys.csv",
    "plan --dim 2 --epsilon 0.3 --noise depolarizing:0.1",
    "compile --queries 2 --out keys.qasm",
    "combine noisy.npz --observable ZII --good 1**",
]
FILES = {
    "probe.json": "plan --dim 3 --epsilon 0.2",
    "shots.npz": "estimate --queries 400 --shots 12 --good 1** --seed 3",
    "state.csv": "sweep --dim 2 5 --queries 12 300 --method all --shots 1500",
    "amplitude.csv": "sweep --dim 4 --queries 60 --method all --shots 1500 --task amplitude",
    "noisy.npz": "estimate --queries 8 --shots 40 --good 1** --noise depolarizing:0.1",
    "noisy.csv": "sweep --dim 2 --queries 4 12 --method optimal --noise depolarizing:0.1",
    "experiment.qasm": "compile --queries 2",
}


def parameters(function):
    """Each parameter's name, kind and default; None for what is not a function."""
    if not (inspect.isroutine(function) or inspect.isclass(function)):
        return None
    if inspect.isclass(function) and issubclass(function, Exception):
        return []
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    return {
        f"{module.__name__}.{name}": parameters(getattr(module, name))
        for module in (qse, qse.circuits, qse.design, qse.irreps, qse.network, qse.sequential)
        for name in module.__all__
    }


def members():
    """The fields and methods of one object of each class that a user can get hold of."""
    key, probe, U = jax.random.key(0), qse.Probe.analytic(2, 4), np.eye(2)
    kraus = qse.network.depolarizing(2, 0.1)
    combined = qse.combine(qse.estimate_state(key, U, probe, 40))
    experiment = qse.circuits.experiment(qse.Probe.optimal(2, 2), U)
    objects = [
        combined,
        combined.expectation("Z"),
        experiment,
        experiment.decode({"0" * experiment.circuit.num_clbits: 1}),
        qse.Channel(kraus),
        probe,
        qse.Irrep((1, 0)),
        qse.error_distribution(probe),
        qse.estimate_state(key, U, probe),
        qse.estimate_amplitude(key, U, [True, False], probe),
        qse.haar_average(key, probe, U, 2000),
        qse.noisy_performance(probe, kraus),
        qse.optimize_probe(qse.Probe(2, 0, 1, [1.0])),
        qse.plan(2, 0.5),
        qse.sweep(2, 4, shots=0),
        qse.network.probe_mps(probe),
        qse.network.contraction_cost(probe),
        qse.design.FailureProbability(0.5),
        qse.design.MonteCarloInfidelity(key, 2, 4),
        qse.design.NoisyInfidelity(kraus),
    ]
    return {
        f"{type(x).__name__}.{name}": parameters(getattr(x, name))
        for x in objects
        for name in dir(x)
        if not name.startswith("_")
    }


def options():
    found, context = {}, click.Context(group)
    for command in group.list_commands(context):
        for option in group.get_command(context, command).params:
            info = option.to_info_dict()
            for flag in option.opts:
                found[f"{command} {flag}"] = {
                    "required": option.required,
                    "flag": info.get("is_flag", False),
                    "default": str(option.default) if _has_value(option.default) else None,
                    "choices": list(info["type"].get("choices", [])),
                }
    return found


def json_keys(command):
    """The path of every key that a command prints. It may write in the current folder."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        run([*command.split(), "--json"])
    return sorted(set(_paths(json.loads(out.getvalue()))))


def _has_value(default):
    return isinstance(default, str | int | float | list) and default is not False


def _paths(value, above=""):
    if isinstance(value, dict):
        for name, item in value.items():
            yield above + name
            yield from _paths(item, f"{above}{name}.")
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, above)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with contextlib.chdir(sys.argv[1]):
        for name, command in FILES.items():
            run([*command.split(), "--out", name])
        record = {"signatures": names() | members(), "options": options()}
        record["keys"] = {command: json_keys(command) for command in COMMANDS}
        for path in Path().glob("keys.*"):
            path.unlink()
        lines = (
            f'"{part}": {{\n'
            + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
            + "\n}"
            for part, entries in record.items()
        )
        Path("surface.json").write_text("{" + ",\n".join(lines) + "}\n")
