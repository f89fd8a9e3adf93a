"""Neighbour files in the forms that other programs write."""

import gzip
import struct
import tracemalloc

import libpysal
import numpy as np
import pytest
from montecarlo import short_run

import gmrfcore as gm
from gmrfcore.graph import reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PATH = np.eye(4, k=1) + np.eye(4, k=-1)
RECORDS = (-1, 4, 1, 1, 2, 2, 2, 1, 3, 3, 2, 2, 4, 4, 1, 3)
TEXTS = [
    "1 4 towns ID\n1 2 0.8\n2 1 0.8\n2 3 1\n3 2 1\n3 4 2\n4 3 2 # ferry\n",
    "1 4 towns ID\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 1\n3\n",
    "4 # nodes\n1 1 2#west\n2 2 1 3\n3 2 2 4\n4 1 3  # east coast\n",
    "structure(list(adj = c(2L, 1L, 3L, 2L,\n4L, 3L), num = as.integer(c(1L, 2L, 2L, 1L))))\n",
    "list(adj = c(2, 1, 3, 2, 4, 3), weights = c(1, .5, .5, .5, .5, 1), num = c(1, 2, 2, 1))\n",
]


def read(folder, data, **options):
    (folder / "graph").write_bytes(data)
    return gm.Graph.read(folder / "graph", **options)


def assert_is_the_path(graph, ids=(1, 2, 3, 4)):
    assert graph.ids.tolist() == list(ids)
    np.testing.assert_array_equal(graph.adjacency.toarray(), PATH)


@pytest.mark.parametrize("text", TEXTS)
def test_text_in_any_encoding_and_line_ending(text, tmp_path):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        for ending in ("\n", "\r\n", "\r"):
            assert_is_the_path(read(tmp_path, text.replace("\n", ending).encode(encoding)))


def test_a_gwt_file_keeps_its_order_and_a_name_its_hash(tmp_path):
    assert_is_the_path(
        read(tmp_path, b"0 4 a b\n3 1 1\n1 3 1\n1 4 1\n4 1 1\n4 2 1\n2 4 1"), [3, 1, 4, 2]
    )
    assert read(tmp_path, b"2\nWard #a\n1\n1\nWard #b\n1\n0").ids.tolist() == ["Ward #a", "Ward #b"]
    assert read(tmp_path, b"list(adj = 2:1, num = c(1L, 1L))").n_edges == 1


@pytest.mark.parametrize("order", "<>")
def test_binary_inla(order, tmp_path):
    data = struct.pack(f"{order}16i", *RECORDS)
    assert_is_the_path(read(tmp_path, data))
    for damaged, words in [(data[:-4], "truncated"), (data + data[-4:], "goes on")]:
        with pytest.raises(ValueError, match=words):
            read(tmp_path, damaged)


@pytest.mark.parametrize(
    "name", ["ohio", "virginia_queen", "us48_CONTIGUITY_EDGES_ONLY", "us48_INVERSE_DISTANCE"]
)
def test_swm_agrees_with_libpysal(name):
    path = libpysal.examples.get_path(f"{name}.swm")
    ours = gm.Graph.read(path)
    with short_run():  # libpysal warns of components
        theirs = libpysal.io.open(path).read()
    assert ours.ids.tolist() == list(theirs.neighbors)
    np.testing.assert_allclose(ours.subgraph(theirs.id_order).adjacency.toarray(), theirs.full()[0])


def test_a_standardised_swm_gives_its_weights_back(tmp_path):
    records = 3, 1, 7, 1, 8, 1, 2, 8, 2, 7, 9, 0.25, 0.75, 8, 9, 1, 8, 1, 6
    graph = read(tmp_path, b"ID;Unknown\n" + struct.pack("<2i3i2d4i3d3i2d", *records))
    assert graph.adjacency[[1]].data.tolist() == [2, 6]


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("standardised", [False, True])
@pytest.mark.parametrize(("integer", "first"), [("i", 7), ("q", 7), ("q", 2**60 + 1)])
def test_swm_with_integers_of_either_width(integer, first, standardised, fixed, tmp_path):
    ids = [first + k for k in (3, 0, 1, 2)]
    data = f"VERSION@10.1;FIXEDWEIGHTS@{fixed};HASID64@{integer == 'q'}\n".encode()
    data += struct.pack(f"<2{integer}", 4, standardised)
    for node, row in zip(ids, PATH, strict=True):
        others = [ids[k] for k in np.flatnonzero(row)]
        n = len(others)
        weights = [1 / n if standardised else 1] * (1 if fixed else n)
        data += struct.pack(f"<{n + 2}{integer}{len(weights) + 1}d", node, n, *others, *weights, n)
    assert_is_the_path(read(tmp_path, data), ids)
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path, data[:-4])


@pytest.mark.parametrize("data", [struct.pack("<16i", *RECORDS), TEXTS[2].encode("utf-16")])
def test_gzipped_files(data, tmp_path):
    zipped = gzip.compress(data)
    assert_is_the_path(read(tmp_path, zipped))
    assert_is_the_path(read(tmp_path, gzip.compress(data[:9]) + gzip.compress(data[9:])))
    for damaged in (zipped[:-9], zipped[:-8] + bytes(8), zipped[:10] + b"\xff" * 20):
        with pytest.raises(ValueError, match="graph is a damaged or truncated gzip file"):
            read(tmp_path, damaged)


def test_unzipping_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 2**20)
    bomb = gzip.compress(bytes(2**20)) * 100
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="too large unzipped: the limit is 1 MiB"):
            read(tmp_path, bomb)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_row_standardised_weights():
    assert_is_the_path(gm.Graph.from_adjacency(PATH / PATH.sum(axis=1)[:, None]), range(4))
    weighted = PATH * np.add.outer(range(4), range(4))
    with pytest.raises(ValueError, match="row-standardised"):
        gm.Graph.from_adjacency(weighted / weighted.sum(axis=1)[:, None])
