"""Inverse-free quantum state estimation: learn U|d> from forward queries to U alone.

The protocol is Kean Chen's, arXiv:2510.25750. The public names are listed in `__init__.pyi`. They
load on first use, so that the command line can answer `--help` without importing JAX.
"""

import lazy_loader as _lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
_MODULES = ("circuits", "design", "irreps", "network", "paper", "sequential")
__all__ = [name for name in _names if name not in _MODULES]
