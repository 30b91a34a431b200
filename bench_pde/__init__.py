"""A benchmark for solvers and surrogates of parametric PDEs."""

# `__init__.pyi` lists the public names. Each name is loaded on first use, so importing the package
# is quick. This file imports no library at its top either, because `python -m bench_pde` runs it
# while the working directory is still first on the import path.

import sys

__version__ = "0.11.0"


def _attach_public_names() -> None:
    """Replace this module's `__getattr__` and `__dir__` with those of lazy_loader."""
    import lazy_loader

    hooks = lazy_loader.attach_stub(__name__, __file__)
    globals().update(zip(("__getattr__", "__dir__", "__all__"), hooks, strict=True))


def __getattr__(name: str) -> object:
    _attach_public_names()
    return getattr(sys.modules[__name__], name)


def __dir__() -> list[str]:
    _attach_public_names()
    return dir(sys.modules[__name__])
