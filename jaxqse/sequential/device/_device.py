"""A backend or a sampler, behind one interface: what it says of itself, and how to submit a job."""

import copy
from functools import reduce
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.transpiler import Target

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse.inputs.frameworks._foreign import is_a

# Where the samplers of Qiskit, Aer and IBM keep a seed. The first that is set wins.
_SEED_PATHS = (
    "_seed",
    "options.seed_simulator",
    "options.simulator.seed_simulator",
    "options.run_options.seed_simulator",
)


class Device:
    """Whatever runs circuits as they are written.

    Attributes:
        runner: the backend or the sampler that the user gave.
        backend: the backend behind it, if it shows one.
        name: that backend's, or else that of the sampler's class.
        target: its gates and error rates, if it states them.
        simulated: whether it is a simulator whose only errors are those of `model`.
        model: Aer's noise model.
        seed: the user's, from which each job's is derived.
    """

    def __init__(self, runner: Any) -> None:
        if not isinstance(runner, BackendV2 | BaseSamplerV2):
            raise InputTypeError(
                "backend must be a Qiskit backend, an AerSimulator or a SamplerV2, "
                f"got {runner!r:.80}"
            )
        if is_a(runner, "IBMBackend"):
            raise InputTypeError(
                "an IBM backend takes jobs only through a sampler; give "
                "qiskit_ibm_runtime.SamplerV2(backend)"
            )
        if any(_at(runner, f"options.twirling.enable_{x}") is True for x in ("gates", "measure")):
            raise InputError("twirling changes the gates of U and the number of shots; turn it off")
        backend = runner if isinstance(runner, BackendV2) else _backend_of(runner)
        # A fake backend builds its model from its target, and only when it first runs.
        is_aer = is_a(backend, "AerBackend")
        models = (
            _at(runner, "options.run_options.noise_model"),
            _at(runner, "options.simulator.noise_model"),
            _at(backend, "options.noise_model") if is_aer else None,
        )
        model = next((found for found in models if hasattr(found, "noise_instructions")), None)
        ideal = isinstance(runner, StatevectorSampler) or isinstance(backend, BasicSimulator)
        seeds = [_at(runner, path) for path in _SEED_PATHS]
        seeds.append(_at(backend, "options.seed_simulator"))
        self.runner, self.backend = runner, backend
        self.model: Any = model
        self.name = type(runner).__name__ if backend is None else str(backend.name)
        self.is_sampler = isinstance(runner, BaseSamplerV2)
        self.target: Target | None = _at(backend, "target")
        self.simulated = is_aer or ideal or model is not None
        self.seed = next((int(seed) for seed in seeds if hasattr(seed, "__index__")), None)

    def has_errors_on(self, label: str | None) -> bool:
        """Whether the noise model attaches an error to this label."""
        return self.model is not None and label in self.model.noise_instructions

    def submit(self, circuits: list[QuantumCircuit], shots: int, seed: int | None) -> Any:
        """Start a job. The user's object keeps its own seed."""
        if not self.is_sampler:
            options: dict[str, Any] = {} if seed is None else {"seed_simulator": seed}
            if (model := _at(self.runner, "options.noise_model")) is not None:
                options["noise_model"] = _cut_down(model, circuits[0])
            return self.runner.run(circuits, shots=shots, **options)
        sampler = self.runner if seed is None else _reseeded(self.runner, seed)
        return sampler.run([(circuit, None, shots) for circuit in circuits])


def _backend_of(sampler: Any) -> BackendV2 | None:
    found = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    found = found() if callable(found) else found
    return found if isinstance(found, BackendV2) else None


def _cut_down(model: Any, circuit: QuantumCircuit) -> Any:
    """Aer's model, without the errors on other qubits. They can cost seconds in each job."""
    if not {"_local_quantum_errors", "_local_readout_errors"} <= set(dir(model)):
        return model
    used = {circuit.find_bit(step.qubits[0]).index for step in circuit[-circuit.num_clbits :]}

    def kept(errors: dict[tuple[int, ...], Any]) -> dict[tuple[int, ...], Any]:
        return {qubits: error for qubits, error in errors.items() if used.issuperset(qubits)}

    model = copy.copy(model)
    model._local_quantum_errors = {k: kept(v) for k, v in model._local_quantum_errors.items()}
    model._local_readout_errors = kept(model._local_readout_errors)
    return model


def _reseeded(sampler: Any, seed: int) -> Any:
    """A copy. Samplers take no seed with a job, and would use their own for every one."""
    sampler = copy.copy(sampler)
    if hasattr(sampler, "_seed"):
        sampler._seed = seed
    elif hasattr(sampler, "options"):
        options = copy.deepcopy(sampler.options)
        getattr(options, "simulator", options).seed_simulator = seed
        setattr(sampler, "_options" if hasattr(sampler, "_options") else "options", options)
    return sampler


def _at(root: Any, path: str) -> Any:
    """The attribute or entry at a dotted path, or None."""

    def child(parent: Any, name: str) -> Any:
        return parent.get(name) if isinstance(parent, dict) else getattr(parent, name, None)

    return reduce(child, path.split("."), root)
