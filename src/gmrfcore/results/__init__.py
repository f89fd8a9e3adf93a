"""Posterior draws, and what is made from them: diagnostics, tables, surfaces and plots."""
