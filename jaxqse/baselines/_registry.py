"""Every protocol, by name."""

from collections import UserDict
from importlib import import_module

from jaxqse.baselines import NAMES
from jaxqse.baselines._method import Method


class _Methods(UserDict[str, Method]):
    """Each is imported when it is first read, so that a sweep waits only for those that it runs."""

    def __getitem__(self, name: str) -> Method:
        return self.data[name] or import_module(f"jaxqse.baselines._{name}").METHOD


METHODS = _Methods(dict.fromkeys(NAMES))  # type: ignore[arg-type]
