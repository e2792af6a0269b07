"""Gaussian processes whose covariance is learned from the data, for NumPyro."""

import time

import lazy_loader

__version__ = "0.4.0"
# Source that has changed since then may not be the code that is running.
_IMPORTED_AT = time.time()

# Names load on first use, from the list in __init__.pyi, so the command's help needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
