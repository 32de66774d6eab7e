"""Every protocol, by name."""

from collections import UserDict
from importlib import import_module

from jaxqse.baselines import MODULES
from jaxqse.baselines._method import Method


class _Methods(UserDict[str, Method]):
    """Each is imported when it is first read, so that a sweep waits only for those that it runs."""

    def __getitem__(self, name: str) -> Method:
        return self.data[name] or import_module(f"jaxqse.baselines.{MODULES[name]}").METHODS[name]


METHODS = _Methods(dict.fromkeys(MODULES))  # type: ignore[arg-type]
