"""A backend or a sampler, behind one interface: what it says of itself, and how to submit a job."""

import copy
from functools import reduce
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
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
_AER_SEED_GAP = 2113  # Aer seeds a job's circuits this far apart, and may seed its shots one apart
# Options of IBM's sampler with which U would not run as it is written.
_REWRITING = {
    "twirling.enable_gates": "twirling changes the gates of U and the number of shots",
    "twirling.enable_measure": "twirling changes the gates of U and the number of shots",
    "dynamical_decoupling.enable": "dynamical decoupling puts pulses where U waits",
}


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
        most_shots: the backend's limit for a circuit in one job, if it states one.
        retrieves: whether it can return a job by its id, to another process too.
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
        for option, harm in _REWRITING.items():
            if _at(runner, f"options.{option}") is True:
                raise InputError(f"{harm}; set the sampler's options.{option} to False")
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
        # A range, a list of choices or a type, as Qiskit's options have it.
        self._shots_rule = _at(backend, "options.validator.shots")
        limits = [
            _at(backend, "max_shots"),
            _at(_called(_at(backend, "configuration")), "max_shots"),
        ]
        limits += [max(self._shots_rule)] if isinstance(self._shots_rule, tuple | list) else []
        self.most_shots = min((int(limit) for limit in limits if limit), default=None)
        # IBM's service has `job`, and other providers' backends `retrieve_job`.
        self._find_job = _at(backend, "service.job") or _at(backend, "retrieve_job")
        self.retrieves = callable(self._find_job) and not isinstance(runner, BackendSamplerV2)

    def has_errors_on(self, label: str | None) -> bool:
        """Whether the noise model attaches an error to this label."""
        return self.model is not None and label in self.model.noise_instructions

    def rule_against(self, shots: int) -> str | None:
        """The shots that the backend takes, in words, if these are not among them."""
        rule = self._shots_rule
        if isinstance(rule, tuple) and not rule[0] <= shots <= rule[1]:
            return f"from {rule[0]:,} to {rule[1]:,}"
        return str(rule) if isinstance(rule, list) and shots not in rule else None

    def most_circuits(self, shots: int) -> int | None:
        """In one job. It is 1 where a simulator would draw the same random numbers for two."""
        is_fake = hasattr(_at(self.backend, "options"), "noise_model")
        local = self.simulated or is_fake or _at(self.runner, "_service.is_local")
        # `BackendSamplerV2` leaves seeds to its backend. Other samplers give each circuit theirs.
        seeds_itself = self.is_sampler and not isinstance(self.runner, BackendSamplerV2)
        one_seed = seeds_itself and (local or self.backend is None)
        if self.seed is not None and (one_seed or isinstance(self.backend, BasicSimulator)):
            return 1
        return 1 if local and shots > _AER_SEED_GAP else _at(self.backend, "max_circuits")

    def retrieve(self, job_id: str | None) -> Any:
        """A job that was started earlier, or None if the backend does not have it."""
        try:
            return self._find_job(job_id) if self.retrieves and job_id else None
        except Exception as error:  # each provider has its own class for an unknown job
            if is_of_network(error) and not is_a(error, "RuntimeJobNotFound"):
                raise
            return None

    def submit(self, circuits: list[QuantumCircuit], shots: int, stream: tuple[int, int]) -> Any:
        """Start a job, with random numbers of its own. The user's object keeps its seed."""
        seed = None if self.seed is None else _derived(self.seed, *stream)
        if not self.is_sampler:
            options: dict[str, Any] = {} if seed is None else {"seed_simulator": seed}
            if (model := _at(self.runner, "options.noise_model")) is not None:
                options["noise_model"] = _cut_down(model, circuits[0])
            return self.runner.run(circuits, shots=shots, **options)
        sampler = self.runner if seed is None else _reseeded(self.runner, seed)
        return sampler.run([(circuit, None, shots) for circuit in circuits])


def is_of_network(error: BaseException | None) -> bool:
    """Whether an error, or one that a provider wrapped in it, is what a bad connection raises."""
    if error is None or getattr(error, "filename", None):
        return False
    passing = is_a(error, "OSError", "JobTimeoutError", "ApiError", "TransportError")
    return passing or is_of_network(error.__cause__)


def _backend_of(sampler: Any) -> BackendV2 | None:
    found = _called(getattr(sampler, "backend", None) or getattr(sampler, "_backend", None))
    return found if isinstance(found, BackendV2) else None


def _called(value: Any) -> Any:
    return value() if callable(value) else value


def _derived(seed: int, number: int, job: int) -> int:
    """Of 31 bits, which every simulator takes, and not 0, which some take for none."""
    return int(np.random.SeedSequence([seed % 2**64, number, job]).generate_state(1)[0]) >> 1 or 1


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
