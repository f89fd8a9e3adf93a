"""One description of a model, with no sampler in it: families, components, data sets, problems."""
