"""A user's own probes and noise in a sweep. A row holds their labels, and a digest of their values.

The digest is the row's `variant`. So a sweep resumes only what was run with the same values.
"""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse.baselines import MODULES
from jaxqse.channels._channel import ALL_NAMED
from jaxqse.channels._correlated import Process
from jaxqse.channels._noise import as_noise
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.sweeps._file import DIGEST_MARK, Row

_PLACES = 6  # of the values in a digest: enough to tell two apart, and the same in float32


class Own(NamedTuple):
    """The probes by label, d and n, and the noise by label."""

    probes: dict[tuple[str, int, int], Probe]
    noises: dict[str, Any]

    def probe(self, point: Row) -> Probe | None:
        """The point's probe, if it is the user's."""
        return self.probes.get((point["method"], point["d"], point["queries"]))

    def noise(self, point: Row) -> Any:
        """The point's noise, checked for its size."""
        label, d, n = point["noise"], point["d"], point["queries"]
        value = self.noises.get(label, f"{label}:{point['noise_strength']}")
        if isinstance(value, Mapping):
            if n not in value:
                raise InputError(f"the noise {label!r} has no entry for {n} queries")
            value = value[n]
        return as_noise(f"the noise {label!r}", value, d, n)

    def marked(self, point: Row) -> Row:
        """The point, with the digest of whatever is the user's own in it."""
        values: list[Any] = []
        if probe := self.probe(point):
            values += [probe.L, probe.coefficients]
        if point["noise"] in self.noises:
            try:
                noise = self.noise(point)
            except InputError:  # the point will fail, and say why
                return point | {"variant": DIGEST_MARK}
            if isinstance(noise, Process):
                noise = noise.unitaries(jax.random.key(0), min(point["queries"], 10**4))
            values += [sum(map(ord, getattr(noise, "name", None) or "")), noise]
        if not values:
            return point
        numbers = np.concatenate([np.ravel(x) for x in jax.tree.leaves(values)]).astype(complex)
        digest = hashlib.sha256((numbers.round(_PLACES) + 0).tobytes()).hexdigest()
        return point | {"variant": DIGEST_MARK + digest[:12]}


def labelled_probes(probes: Any) -> dict[tuple[str, int, int], Probe]:
    """A probe, a list of them, or a dict of either by label."""
    groups = probes if isinstance(probes, Mapping) else {} if probes is None else {"own": probes}
    found = {}
    for label, group in groups.items():
        check_label(label, (*MODULES, "all"))
        for probe in group if isinstance(group, list | tuple) else [group]:
            place = label, check_probe(probe, name=f"each of the probes {label!r}").d, probe.queries
            if place in found:
                raise InputError(
                    f"two probes labelled {label!r} have d = {probe.d} and n = {probe.queries}; "
                    "give each a label of its own"
                )
            found[place] = probe
    return found


def check_label(label: Any, taken: tuple[str, ...] = ALL_NAMED) -> str:
    """A label that is no built-in name, and that a spreadsheet or pandas gives back unchanged."""
    if not isinstance(label, str):
        raise InputTypeError(f"a label must be text, got {label!r}")
    plain = label[:1].isalpha() and label.isprintable() and label == label.strip()
    if not plain or label.lower() in (*taken, "na", "n/a", "nan", "null", "none"):
        raise InputError(
            f"the label {label!r} must start with a letter, and be neither a built-in name nor a "
            "word for an empty cell"
        )
    return label
