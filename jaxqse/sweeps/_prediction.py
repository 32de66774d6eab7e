"""What a grid point's method says of it, or why it cannot run."""

import jax

from jaxqse._core._errors import InputError
from jaxqse.baselines._method import Method, Prediction
from jaxqse.baselines._probes import method_of, through_network
from jaxqse.baselines._registry import METHODS
from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.sweeps._file import Row
from jaxqse.sweeps._grid import point_key
from jaxqse.sweeps._own import Own

# An estimate and the true amplitude are each rounded to about 1e-7 in float32.
_FLOAT32_FLOOR = 1e-5


def predict(point: Row, own: Own) -> Prediction:
    """The point's prediction. An `InputError` says why it has none."""
    method = method_of(probe) if (probe := own.probe(point)) else METHODS[point["method"]]
    options = {}
    if point["noise"] is not None:
        if not method.noisy:
            able = ", ".join(name for name, other in METHODS.items() if other.noisy)
            raise InputError(f"this method has no model of noise; these have: {able}")
        options["noise"] = noise = own.noise(point)
        if not is_depolarizing(noise) and (sampled := _over_unitaries(point, method, noise)):
            return sampled
    names = ("d", "queries") if point["task"] == "state" else ("d", "queries", "rank", "amplitude")
    prediction = getattr(method, point["task"])(*(point[name] for name in names), **options)
    mean = prediction.mean
    if mean is None and not point["shots"]:
        raise InputError("this method has no exact mean, so it needs shots")
    single = point["shots"] and point["precision"] == "float32" and point["amplitude"] is not None
    if single and mean and mean < _FLOAT32_FLOOR * point["amplitude"]:
        raise InputError(f"float32 cannot resolve an error of {mean:.2g}; use float64")
    return prediction


def _over_unitaries(point: Row, method: Method, noise: object) -> Prediction | None:
    """Under noise whose effect depends on U: a probe's means, or None for another method."""
    if point["source"] not in ("haar", "fixed"):
        raise InputError(
            "under noise that is not depolarizing the error depends on U, and a sweep does not "
            "run the source's own; use estimate_state or sequential.simulate"
        )
    if method.probe is None:
        if not isinstance(noise, Channel):
            raise InputError("this method takes one channel on every query, and no other noise")
        return None
    if point["task"] != "state":
        raise InputError(
            "under noise that is not depolarizing, a probe's amplitude error depends on all of U; "
            "use estimate_amplitude"
        )
    if not point["shots"]:
        raise InputError("there is no exact mean under this noise, so it needs shots")
    key = jax.random.wrap_key_data(jax.device_put(point_key(point)), impl="threefry2x32")
    return through_network(method.probe(point["d"], point["queries"]), noise, key, point["shots"])
