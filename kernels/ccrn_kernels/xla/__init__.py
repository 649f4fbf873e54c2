"""The pure JAX back end. It follows the same methods as the C++ one: see docs/kernel.md."""
