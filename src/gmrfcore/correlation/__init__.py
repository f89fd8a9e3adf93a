"""Isotropic correlation functions on a lattice: exact spectra, and 5x5 stencils fitted to them."""
