"""Neighbour graphs and their files."""

from .graph import Graph, check_graph

__all__ = ["Graph", "check_graph"]
