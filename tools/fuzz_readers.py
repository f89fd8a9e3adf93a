"""Feed Graph.read damaged files, in 2 GB of memory: python tools/fuzz_readers.py [seconds] [seed]

Each file must give a sound graph that survives being written, or a ValueError that names the
file, within a second. The first that does not is printed.
"""

import gzip
import random
import re
import struct
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import gmrfcore as gm

SAMPLES = [
    "4\n1 2 2 3\n2 2 1 3\n3 2 1 2\n4 0\n",
    "3 0 1 1 1 2 0 2 2 1 1",
    "0 3 map id\na 1\nb\nb 2\na c\nc 1\nb\n",
    "3\n01 1\n02\n02 1\n01\n03 0\n\n",
    "0 3 map id\n1 2 0.5\n2 1 0.5\n2 3 1.5\n3 2 1.5\n",
    "list(num = c(1, 2, 1),\nadj = c(2, 1, 3, 2),\nweights = c(1, 1, 2, 2), sumNumNeigh = 4)\n",
    "3\nNorth End\n1\n1\nMiddle\n2\n0 2 0.5 2\nSouth\n1\n1 2\n",
]
BINARY_SAMPLES = [
    struct.pack("<12i", -1, 3, 1, 1, 2, 2, 2, 1, 3, 3, 1, 2),
    struct.pack(">6i", -1, 2, 1, 0, 2, 0),
    b"ID;Unknown\n"
    + struct.pack("<2i3i2d3i2d2i", 3, 0, 7, 1, 9, 0.5, 0.5, 9, 1, 7, 0.5, 0.5, 4, 0),
    b"VERSION@10.1;FIXEDWEIGHTS@True\n"
    + struct.pack("<2i3i2d4i2d3i2d", 3, 1, 1, 1, 2, 1, 1, 2, 2, 1, 3, 0.5, 2, 3, 1, 2, 1, 1),
    b"VERSION@10.1;FIXEDWEIGHTS@False;HASID64@True\n"
    + struct.pack("<2q3q2d3q2d2q", 3, 0, 2**40, 1, 2, 0.5, 0.5, 2, 1, 2**40, 0.5, 0.5, 3, 0),
    b"VERSION@10.1;FIXEDWEIGHTS@True;HASID64@True\n"
    + struct.pack("<2q3q2d4q2d3q2d", 3, 1, 1, 1, 2, 1, 1, 2, 2, 1, 3, 0.5, 2, 3, 1, 2, 1, 1),
]
NUMBERS = [
    *(struct.pack("<i", k) for k in (0, 1, 2, 3, -1, 2**24, 2**31 - 1, -(2**31))),
    *(struct.pack("<q", k) for k in (1, 2, -1, 2**40, 2**61, 2**63 - 1, -(2**63))),
    *(struct.pack("<d", x) for x in (0, -1, 1e308, 1e-320, np.nan, np.inf)),
]
GZIP_BOMB = gzip.compress(b"1 " * 2**20, mtime=0) * 1500  # 3 GB unzipped
WORDS = [
    *("0", "1", "2", "3", "4", "-1", "-0", "1.0", "1e5", "1e18", "1e308", "1e999", "1e-320"),
    *("nan", "inf", "NA", "2147483648", "9" * 18, "9" * 5000, "1_0", "\u0663", "\u00b2", "a"),
    *("c", "(", ")", "=", "<-", ",", "#", '"', "1L", "2:1", "adj", "num", "weights", "list("),
    *("\n", "\r", " ", "\t", "\0", "\x1a", "\x1c", "\x85", "\xa0", "\ufeff", "\u2028", "\u200b"),
]


def damaged_binary(rng: random.Random) -> bytes:
    """A binary sample with a few numbers changed, dropped or repeated."""
    data = bytearray(rng.choice(BINARY_SAMPLES))
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = max(len(data) - rng.choice([4] * 9 + [1]) * rng.randrange(40), 0)
        new = rng.choice([b"", *NUMBERS, rng.randbytes(4), data[start:]])
        data[start : start + rng.choice([len(new)] * 4 + [0, 4, 999])] = new
    return bytes(data)


def damaged_text(rng: random.Random) -> bytes:
    """A sample with a few words changed, in some encoding, and perhaps a few bytes changed."""
    words = re.findall(r"[\w.]+|\W", rng.choice(SAMPLES))
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        start = rng.randrange(len(words) + 1)
        other = re.findall(r"[\w.]+|\W", rng.choice(SAMPLES))[rng.randrange(20) :][:9]
        new = rng.choice([[], [rng.choice(WORDS)], [rng.choice(WORDS)], other])
        words[start : start + rng.choice([0, 1, 1, 1, 5, 99])] = new * rng.choice([1] * 30 + [300])
    data = bytearray("".join(words).encode(rng.choice(["utf-8"] * 8 + ["utf-16", "utf-32"])))
    for _ in range(rng.choice([0, 0, 0, 2]) * bool(data)):
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


def damaged_gzip(content: bytes, rng: random.Random) -> bytes:
    """The content in one gzip member or two, and perhaps with a few bytes changed or added."""
    cut = rng.randrange(len(content) + 1)
    parts = rng.choice([[content], [content[:cut], content[cut:]]])
    data = bytearray(b"".join(gzip.compress(part, rng.choice([0, 9]), mtime=0) for part in parts))
    for _ in range(rng.choice([0, 0, 1, 3])):
        start, new = rng.randrange(len(data) + 1), rng.choice([b"", rng.randbytes(1), *NUMBERS])
        data[start : start + rng.choice([len(new)] * 4 + [0, 999])] = new
    return bytes(data) + (GZIP_BOMB if rng.random() < 0.001 else b"")


def damaged(rng: random.Random) -> bytes:
    """A file of any format."""
    data = damaged_binary(rng) if rng.random() < 0.45 else damaged_text(rng)
    return damaged_gzip(data, rng) if rng.random() < 0.25 else data


def is_read(path: Path, rng: random.Random) -> bool:
    """Whether the file gives a graph. Raises if the outcome is neither that nor a clear refusal."""
    try:
        graph = gm.Graph.read(path, symmetrize=rng.random() < 0.5, weights=rng.random() < 0.5)
    except ValueError as error:
        assert str(error).startswith(str(path)) and len(str(error)) < 500, error
        return False
    links = graph.adjacency
    assert np.isfinite(links.data).all() and (links.data > 0).all() and not links.diagonal().any()
    assert not (links != links.T).nnz and len(set(graph.ids.tolist())) == graph.n_nodes
    graph.write(path, "geobugs" if (links.data != 1).any() else "inla")
    assert not (gm.Graph.read(path).adjacency != links).nnz
    return True


def main(seconds: float = 180, seed: float = 0) -> None:
    import resource  # not on Windows, where the tests still use the rest of this file

    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, resource.RLIM_INFINITY))
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    rng, outcomes = random.Random(seed), []
    with tempfile.TemporaryDirectory() as folder:
        path, end = Path(folder) / "graph", time.process_time() + seconds
        while (started := time.process_time()) < end:
            path.write_bytes(data := damaged(rng))
            try:
                outcomes.append(is_read(path, rng))
                assert time.process_time() < started + 1, "too slow"
            except Exception as error:
                error.add_note(f"The file: {data[:1000]!r}")
                raise
    print(f"{len(outcomes):,} files: {sum(outcomes):,} read, and the others refused")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
