"""Cholesky factors of sparse matrices, on several back ends."""
