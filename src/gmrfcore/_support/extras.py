"""Import optional dependencies when they are first needed."""

import importlib
from typing import Any

_EXTRA_OF = {
    "shapely": "maps",
    "geopandas": "maps",
    "pyproj": "maps",
    "pandas": "maps",
    "matplotlib": "maps",
    "rasterio": "rasters",
    "rioxarray": "rasters",
    "xarray": "arviz",
    "arviz": "arviz",
    "formulaic": "formulas",
    "sksparse": "cholmod",
}
_USERS_OWN = ("jax", "pytensor")  # in no extra


def require(module: str) -> Any:
    """Return the module, or raise an ImportError that says how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if package in _USERS_OWN:
            raise ImportError(f"This needs {package}. Run: pip install {package}") from error
        extra = _EXTRA_OF[package]
        raise ImportError(
            f"This needs {package}, from the {extra!r} extra of gmrfcore. "
            f'In a checkout of gmrfcore, run: pip install ".[{extra}]"'
        ) from error
