import importlib.util
import os

import pytest

# CI sets GMRFCORE_NEEDS_CHOLMOD, so that a failed install cannot pass as skipped tests.
HAS_CHOLMOD = bool(importlib.util.find_spec("sksparse") or os.environ.get("GMRFCORE_NEEDS_CHOLMOD"))
needs_cholmod = pytest.mark.skipif(not HAS_CHOLMOD, reason="needs the cholmod extra")
every_backend = pytest.mark.parametrize(
    "backend", ["auto", "band", "sparse", pytest.param("cholmod", marks=needs_cholmod)]
)


def library(name):
    """JAX, PyTensor or PyMC. Without it a test is skipped, unless CI says that it is installed."""
    if os.environ.get("GMRFCORE_NEEDS_GRADIENTS"):
        return importlib.import_module(name)
    return pytest.importorskip(name, reason=f"needs {name}: pip install {name}")
