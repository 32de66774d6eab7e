"""Every protocol, by name."""

from importlib import import_module

from jaxqse.baselines import NAMES
from jaxqse.baselines._method import Method

METHODS: dict[str, Method] = {
    name: import_module(f"jaxqse.baselines._{name}").METHOD for name in NAMES
}
