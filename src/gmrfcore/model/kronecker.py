"""The block of an interaction, from those of its two factors; and that of an effect by level."""

import dataclasses

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from .._support.memory import require_memory
from .._support.types import Floats, Ints, Sparse
from .components import Block, Term
from .mappers import Structure


def null_space(block: Block) -> Floats:
    """Rows that span all that the block's precision leaves free."""
    sums = np.zeros((len(block.sums), block.size))
    for row, nodes in zip(sums, block.sums, strict=True):
        row[nodes] = 1
    return np.vstack([sums, *block.unpenalised, *([] if block.normals is None else block.normals)])


def structure_of(block: Block) -> Structure:
    """As a posterior keeps it."""
    matrices = [sparse.csr_array(term.matrix) for term in block.terms]
    return Structure(matrices, np.array([term.powers for term in block.terms]), null_space(block).T)


def product(first: Block, second: Block) -> Block:
    """It is orthogonal to its whole null space.

    The shorter factor gets a basis that satisfies its constraints. The other keeps them, once for
    each vector of that basis.
    """
    blocks, short = [first, second], int(second.size <= first.size)
    n_entries = [sum(sparse.coo_array(term.matrix).nnz for term in b.terms) for b in blocks]
    require_memory(2e3 * n_entries[0] * n_entries[1], "This interaction", "Pool periods or areas.")
    bases = [sparse.eye_array(block.size, format="csr") for block in blocks]
    bases[short] = _range_basis(blocks[short])
    terms = [
        Term(
            sparse.kron(bases[0].T @ a.matrix @ bases[0], bases[1].T @ b.matrix @ bases[1], "csr"),
            a.powers,
            b.powers,
        )
        for a in first.terms
        for b in second.terms
    ]
    block = Block(
        terms, first.rank * second.rank, independent=first.independent and second.independent
    )
    if blocks[short].rank < blocks[short].size:
        block = dataclasses.replace(block, basis=sparse.kron(*bases, "csr"))

    long, places = blocks[1 - short], np.arange(block.size).reshape([b.shape[1] for b in bases])
    copies = places.T if short else places
    if long.normals is None and not long.unpenalised:
        return dataclasses.replace(
            block, sums=[copy[nodes] for nodes in long.sums for copy in copies]
        )
    null = null_space(long)
    require_memory(40.0 * len(null) * len(copies) * block.size, "This interaction", "Pool periods.")
    identity = np.eye(len(copies))
    return dataclasses.replace(
        block, normals=np.kron(null, identity) if short else np.kron(identity, null)
    )


def by_level(block: Block, n: int, is_diagonal: bool) -> Block:
    """With a copy of each node for each of n levels. A term has one entry of their precision."""
    eye = sparse.eye_array(n, format="csr")
    pairs = [(j, k) for j in range(n) for k in range(j * is_diagonal, j + 1)]
    n_entries = sum(sparse.coo_array(term.matrix).nnz for term in block.terms)
    require_memory(200.0 * n_entries * len(pairs), "This multivariate effect", "Use fewer levels.")
    units = [((eye[:, [j]] @ eye[[k]] + eye[:, [k]] @ eye[[j]]) / (1 + (j == k))) for j, k in pairs]
    return Block(
        terms=[
            dataclasses.replace(term, matrix=sparse.kron(term.matrix, unit, "csr"), pair=pair)
            for term in block.terms
            for unit, pair in zip(units, pairs, strict=True)
        ],
        rank=n * block.rank,
        sums=[n * nodes + level for nodes in block.sums for level in range(n)],
        unpenalised=[np.kron(line, unit) for line in block.unpenalised for unit in np.eye(n)],
        normals=None if block.normals is None else np.kron(block.normals, np.eye(n)),
        basis=None if block.basis is None else sparse.kron(block.basis, eye, "csr"),
    )


def _range_basis(block: Block) -> sparse.csr_array:
    if block.normals is None and not block.unpenalised:
        return zero_sum_basis(block.terms[0].matrix, block.sums)[0]
    return sparse.csr_array(linalg.qr(null_space(block).T)[0][:, block.size - block.rank :])


def zero_sum_basis(structure: Sparse, sums: list[Ints]) -> tuple[sparse.csr_array, Ints]:
    """Nodes by columns, spanning the vectors with these zero sums; and each node's column.

    A column moves mass along one edge of a depth-first tree, so the basis is as local as the graph.
    """
    n = structure.shape[0]
    parent, dropped = np.full(n, -1), np.zeros(n, bool)
    structure = sparse.csr_array(structure) if sums else structure
    for nodes in sums:
        _, above = csgraph.depth_first_order(abs(structure[nodes][:, nodes]), 0, directed=False)
        parent[nodes[1:]], dropped[nodes[0]] = nodes[above[1:]], True
    column_of, kept, moved = np.cumsum(~dropped) - 1, np.flatnonzero(~dropped), parent >= 0
    positions = (np.r_[kept, parent[moved]], np.r_[column_of[kept], column_of[moved]])
    values = np.r_[np.ones(len(kept)), -np.ones(moved.sum())]
    return sparse.csr_array((values, positions), (n, len(kept))), column_of
