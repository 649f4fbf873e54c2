"""Stable throughput of a cooperative cognitive radio network that harvests energy.

>>> import ccrn_jax as ccrn
>>> best = ccrn.optimize(ccrn.Network(M=3, N=3), lambda_p=0.25)
>>> print(f"{best.mu_s:.6f}")
0.252520

`__init__.pyi` lists the whole public interface. Submodules may change between releases.
"""

import lazy_loader

import ccrn_kernels.primitive.fork_hook  # noqa: F401  (it must see every fork from now on)

# Each name is imported on first use, so that `ccrn --help` need not start JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")
