"""A benchmark for solvers and surrogates of parametric PDEs.

`__init__.pyi` lists the public names. Each loads on first use, so importing is quick.
"""

import lazy_loader

__version__ = "0.9.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
