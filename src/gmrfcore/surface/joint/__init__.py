"""The default sampler of the lattice model. docs/lattice-sampler.md has its mathematics."""
