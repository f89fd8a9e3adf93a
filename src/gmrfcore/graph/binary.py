"""Read binary neighbour files: INLA's, and ArcGIS's spatial weights matrix.

As with text, nothing is allocated on the word of a header.
"""

import re
import struct

import numpy as np
from scipy import sparse

from .._support.types import Floats, Ints

_INLA_MARK = b"\xff" * 4
# A line of text with a semicolon, then the number of nodes and a flag, as 32-bit integers. If
# they have 64 bits, the number's upper half stands where the flag would, and is zero.
_SWM_START = re.compile(rb"([^\n\0;]{0,4000};[^\n\0]{0,8000})\n.{3}\0[\0\1]\0{3}", re.DOTALL)


def is_binary(data: bytes) -> bool:
    """Whether a file starts as one of these does."""
    return data.startswith(_INLA_MARK) or bool(_SWM_START.match(data))


def read(data: bytes) -> tuple[sparse.coo_array, list[int]]:
    """The directed links, and the ids."""
    header = None if data.startswith(_INLA_MARK) else _SWM_START.match(data)
    return _swm(data, header[1]) if header else _inla(data)


class _Cursor:
    def __init__(self, data: bytes, place: int, order: str, integer: str = "i") -> None:
        self.data, self.place, self.order, self.integer = data, place, order, integer

    def integers(self, count: int) -> tuple[int, ...]:
        return self.take(count, self.integer)

    def take(self, count: int, kind: str) -> tuple[int, ...]:
        """Numbers of a kind that `struct` knows."""
        size = count * struct.calcsize(f"<{kind}")
        if not 0 <= size <= len(self.data) - self.place:
            raise self.error("a record does not fit in the file. Is it truncated?")
        self.place += size
        return struct.unpack_from(f"{self.order}{count}{kind}", self.data, self.place - size)

    def error(self, problem: str) -> ValueError:
        return ValueError(f"byte {self.place}: {problem}")


def _inla(data: bytes) -> tuple[sparse.coo_array, list[int]]:
    """The mark and the number of nodes; then each node's number, count and neighbours."""
    size = data[4:8]
    order = ">" if int.from_bytes(size, "big") < int.from_bytes(size, "little") else "<"
    # A count such as 65,536 is smaller the wrong way round, but the first node's number is not.
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[8:12], order)
    cursor = _Cursor(data, 4, order)
    records: dict[int, tuple[int, ...]] = {}
    for _ in range(cursor.integers(1)[0]):
        _add(records, cursor)
    records = dict(sorted(records.items()))
    return _links(records, None, cursor), list(records)


def _swm(data: bytes, header: bytes) -> tuple[sparse.coo_array, list[int]]:
    """Each node's id, count and neighbours; then its weights, and their sum before standardising.

    From ArcGIS 10.1, the header may say that a node's weights are all equal and stored once,
    and that every integer has 64 bits.
    """
    settings = {setting.strip() for setting in header.upper().split(b";")}
    fixed = b"FIXEDWEIGHTS@TRUE" in settings
    cursor = _Cursor(data, len(header) + 1, "<", "q" if b"HASID64@TRUE" in settings else "i")
    n, standardised = cursor.integers(2)
    records: dict[int, tuple[int, ...]] = {}
    weights: list[float] = []
    for _ in range(n):
        if count := _add(records, cursor):
            *own, total = cursor.take(1 + (1 if fixed else count), "d")
            weights += [w * (total if standardised else 1) for w in own] * (count if fixed else 1)
    values = np.array(weights)
    values[np.abs(values - 1) < 1e-12] = 1
    return _links(records, values, cursor), list(records)


def _add(records: dict[int, tuple[int, ...]], cursor: _Cursor) -> int:
    node, count = cursor.integers(2)
    if node in records:
        raise cursor.error(f"node {node} is listed twice.")
    records[node] = cursor.integers(count)
    return count


def _links(
    records: dict[int, tuple[int, ...]], weights: Floats | None, cursor: _Cursor
) -> sparse.coo_array:
    if not records or cursor.place < len(cursor.data):
        raise cursor.error(f"the header promises {len(records)} nodes, but the file goes on.")
    position_of = {node: position for position, node in enumerate(records)}
    for node, others in records.items():
        for other in (other for other in others if other not in position_of):
            raise ValueError(f"node {node}: the neighbour {other} is not a node of the graph.")
        if len(set(others)) < len(others):
            raise ValueError(f"node {node}: a neighbour is listed twice.")
    targets: Ints = np.array([position_of[k] for others in records.values() for k in others], int)
    sources = np.repeat(np.arange(len(records)), [len(others) for others in records.values()])
    weights = np.ones(len(targets)) if weights is None else weights
    return sparse.coo_array((weights, (sources, targets)), (len(records),) * 2)
