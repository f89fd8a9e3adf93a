"""Doctests import every module, and these need a library that may be absent."""

from importlib.util import find_spec

_NEEDS = {
    "jax": ["jax.py", "autodiff/*jax*.py"],
    "pytensor": ["pytensor.py", "autodiff/pytensor_*.py"],
    "numba": ["autodiff/pytensor_numba.py"],
}
collect_ignore_glob = [
    f"src/gmrfcore/{name}"
    for need, names in _NEEDS.items()
    if not find_spec(need)
    for name in names
]
