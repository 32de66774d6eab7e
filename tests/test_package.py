import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from operator import attrgetter
from pathlib import Path

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

import jaxqse as qse

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (qse, qse.circuits, qse.design, qse.irreps, qse.network, qse.sequential)
    for name in module.__all__
}


def python(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout.splitlines()[-1]


def test_importing_everything_loads_no_framework_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
from jaxqse import *
import jaxqse.circuits, jaxqse.design, jaxqse.irreps, jaxqse.network
from jax._src import xla_bridge
changed = [name for name, value in before.items() if jax.config.values[name] != value]
heavy = {"matplotlib", "qiskit", "cirq", "qutip", "pennylane", "pandas"} & set(sys.modules)
print(changed, heavy, xla_bridge.backends_are_initialized())
"""
    assert python(code) == "[] set() False"


def test_a_plain_estimate_loads_neither_the_irreps_nor_the_slow_parts_of_scipy():
    code = """
import sys
from jaxqse.cli._main import run_command as run
status = run(["estimate", "--good", "1**"])
print(status, {"jaxqse.irreps", "optax", "scipy.linalg", "scipy.special"} & set(sys.modules))
"""
    assert python(code) == "0 set()"


def test_help_imports_no_numerical_library():
    code = """
import sys
from jaxqse.cli._main import COMMANDS, run_command as run
statuses = {run([*command, "--help"]) for command in [[], *zip(COMMANDS)]}
print(statuses, {"jax", "numpy", "scipy"} & set(sys.modules))
"""
    assert python(code) == "{0} set()"


MANUAL = (Path(__file__).parents[1] / "docs/reference/api.md").read_text("utf-8")


def test_every_export_is_defined_once_under_the_name_that_type_checkers_see():
    assert [name for name, value in PUBLIC.items() if not name.endswith(f".{value.__name__}")] == []
    places = {
        (path, node.name)  # a set, as overloads repeat a name
        for path in Path(qse.__file__).parent.rglob("*.py")
        if path.name != "paper.py"  # which gives the fast paths' names to their plain forms
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    defined = Counter(name for _, name in places)
    assert {v.__name__: n for v in PUBLIC.values() if (n := defined[v.__name__]) != 1} == {}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_is_in_the_manual(name):
    assert PUBLIC[name].__doc__
    _, *package, short = name.split(".")
    assert re.search(rf"`({''.join(package)}\.)?{short}[`(.]", MANUAL)


def test_each_signature_in_the_manual_has_the_functions_own_arguments():
    calls = re.findall(r"(?m)^\| `([\w.]+)\(([^`]*)\)`", MANUAL)
    calls = [(name, shown) for name, shown in calls if not name.startswith(("probe.", "learner."))]
    assert len(calls) > 20
    for name, shown in calls:
        listed = re.findall(r"(?:^|, )(\w+)", shown)
        real = list(inspect.signature(attrgetter(name)(qse)).parameters)
        assert listed == [word for word in real if word in listed], name


def test_the_package_raises_no_bare_builtin_that_would_pass_for_a_bug():
    bare = [
        f"{path.name}:{node.lineno}"
        for path in Path(qse.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in ("ValueError", "TypeError", "ImportError")
    ]
    assert bare == []


def test_a_wrong_shape_annotation_would_fail_the_tests():
    pytest.importorskip("beartype")
    with pytest.raises(TypeCheckError):
        qse.HaarAverage(*[jnp.zeros(2)] * 5, samples=2)


def callables():
    """Every public function, every method of a public class, and each constructor for users."""
    for name, value in PUBLIC.items():
        if not inspect.isclass(value):
            yield name, value, value.__doc__
            continue
        if "Args:" in value.__doc__ or value in (qse.Probe, qse.Irrep):
            yield name, value, value.__doc__ + "Returns:"
        for member in vars(value):
            if not member.startswith("_") and inspect.isroutine(method := getattr(value, member)):
                yield f"{name}.{member}", method, method.__doc__


def test_every_public_docstring_gives_its_arguments_and_result():
    gaps = []
    for name, function, text in callables():
        signature = inspect.signature(function)
        described = " ".join(re.findall(r"(?m)^ +([\w, ]+):", text.partition("Args:")[2]))
        missing = signature.parameters.keys() - {"self", *re.findall(r"\w+", described)}
        if signature.return_annotation is not None and "Returns:" not in text:
            missing.add("Returns")
        gaps += [f"{name}: {word}" for word in missing]
    assert gaps == []


def test_a_sweep_loads_only_the_protocols_that_it_runs():
    program = """import sys, jaxqse
jaxqse.sweep(2, [4], "optimal", shots=0)
print([f"jaxqse.baselines._{x}" in sys.modules for x in ("probes", "bootstrap", "sequential")])"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.strip() == "[True, False, False]", run.stderr
