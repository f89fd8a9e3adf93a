from scipy import sparse

from .._support.types import Array, Floats

def add_product(draws: Array, matrix: sparse.csr_array, out: Floats) -> None: ...
