"""Any array-like value as an array of finite numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse.inputs.arrays._defects import check_finite
from jaxqse.inputs.frameworks._foreign import refusing
from jaxqse.inputs.frameworks._objects import densify, unwrap


def as_numbers(name: str, value: Any) -> Any:
    """Return a numeric NumPy array, in the type that it came in, or else a complex tracer."""
    value = densify(name, unwrap(name, value))
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in")
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        with refusing(f"{name} is not an array of numbers"):
            traced = jnp.asarray(value)
        return traced.astype(jnp.result_type(traced, 1j))
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length") from None
    except (TypeError, RuntimeError) as error:  # a tensor on a GPU or with a gradient, or a key
        raise InputTypeError(f"{name} cannot be converted to a NumPy array ({error})") from None
    if array.dtype == object and array.ndim:  # Fractions, and SymPy's or mpmath's numbers
        return _exact_numbers(name, array)
    if not is_numeric(array):
        found = f"entries of type {array.dtype}" if array.ndim else type(value).__name__
        raise InputTypeError(f"{name} must be an array of numbers or a circuit, got {found}")
    return array


def _exact_numbers(name: str, array: np.ndarray) -> np.ndarray:
    values = []
    for entry in array.flat:
        try:
            values.append(complex(entry + 0))
        except Exception:  # whatever an entry's own arithmetic raises
            raise InputTypeError(f"{name} must hold only numbers, and has {entry!r:.60}") from None
    return np.array(values).reshape(array.shape)


def is_numeric(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool


def complex_type(array: Any) -> type:
    """Single precision only for numbers that came in it."""
    single = array.dtype in (np.float32, np.complex64, np.float16, jnp.bfloat16)
    return np.complex64 if single else np.complex128


def as_complex(name: str, array: Any) -> Any:
    """Return what `as_numbers` gives as finite complex numbers."""
    check_finite(name, array)
    return array.astype(complex_type(array), copy=False)
