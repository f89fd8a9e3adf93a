"""The format of saved files: a zip of one JSON tree and .npy arrays. See docs/files.md."""

import datetime
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from scipy import sparse

from . import files
from .extras import require
from .memory import require_memory
from .types import FilePath

VERSION = 3
_RECORDS: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_RETIRED: set[str] = set()
# Each array's number, by its id, so that one that is shared is stored once.
_Arrays = dict[int, tuple[int, Any]]
_Class = TypeVar("_Class", bound=type)


@runtime_checkable
class Blockwise(Protocol):
    """It is stored as an array, without ever being one in memory."""

    dtype: np.dtype
    shape: tuple[int, ...]

    def blocks(self) -> Iterator[np.ndarray]:
        """Its values, in row-major order."""


def record(tag: str) -> Callable[[_Class], _Class]:
    """Let a class be stored by its attributes. Reading a file makes no other kind of object.

    Files hold the tag, so it never changes. The class may be renamed or moved.
    """

    def register(kind: _Class) -> _Class:
        _RECORDS[tag], _TAGS[kind] = kind, tag
        return kind

    return register


def retire(*tags: str) -> None:
    """Records of earlier versions that are no longer used, and are read as None."""
    _RETIRED.update(tags)


def write(path: FilePath, content: str, tree: object) -> None:
    """Replace the file, atomically."""
    arrays: _Arrays = {}
    header = {"format": "gmrfcore", "version": VERSION, "content": content}
    text = json.dumps(header | {"tree": _encode(tree, arrays)}, allow_nan=False)
    with files.replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", text)
        for number, array in arrays.values():
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def _write_array(member: IO[bytes], array: np.ndarray | Blockwise) -> None:
    if not isinstance(array, Blockwise):
        return np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(member, header)
    member.writelines(block.tobytes() for block in array.blocks())
    return None


def read(path: FilePath, content: str) -> Any:
    """The tree of a file with this content."""
    name = os.fspath(path)
    with open(name, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                require_memory(size, name, "It may be damaged.")
                header = json.loads(archive.read("header.json"))
                found = header["format"], header["version"], header["content"]
                if found in [("gmrfcore", k, content) for k in range(1, VERSION + 1)]:
                    return _decode(header["tree"], archive)
                newer = header["version"] > VERSION
        except (zipfile.BadZipFile, zlib.error, *DAMAGE) as error:
            raise damaged(name, error) from error
    if newer:
        raise ValueError(
            f"{name} has format version {found[1]}, but this gmrfcore reads up to {VERSION}. "
            "Upgrade gmrfcore."
        )
    raise ValueError(f"{name} holds a {found[2]}, not a {content}.")


DAMAGE = (ValueError, LookupError, TypeError, AttributeError, EOFError, OSError, RuntimeError)


def damaged(name: str, error: Exception) -> ValueError:
    """The error for a file that cannot be understood."""
    return ValueError(f"{name} is damaged, or was not saved by gmrfcore ({error!r}).")


def _encode(value: Any, arrays: _Arrays) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"labels": _encode(value.tolist(), arrays)}
        return {"array": arrays.setdefault(id(value), (len(arrays), value))[0]}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, datetime.date):
        return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if type(value).__name__ == "Period":
        return {"period": [value.ordinal, value.freqstr]}
    if sparse.issparse(value):
        own = sparse.csr_array(value)
        return {"sparse": _encode([own.data, own.indices, own.indptr, own.shape], arrays)}
    if type(value) in _TAGS:
        return {"record": [_TAGS[type(value)], _encode(vars(value), arrays)]}
    if isinstance(value, Blockwise):
        return {"array": arrays.setdefault(id(value), (len(arrays), value))[0]}
    return str(value)  # a label of another kind, such as an interval


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return [_decode(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, body),) = node.items()
    if tag == "array":
        return _read_array(archive, f"{body}.npy")
    if tag == "dict":
        return {key: _decode(item, archive) for key, item in body.items()}
    body = _decode(body, archive)
    if tag == "record":
        if body[0] in _RETIRED:
            return None
        value: Any = object.__new__(_RECORDS[body[0]])
        vars(value).update(body[1])
        return value
    readers: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "labels": lambda items: np.fromiter(items, object, len(items)),
        "date": datetime.date.fromisoformat,
        "datetime": datetime.datetime.fromisoformat,
        "period": lambda pair: require("pandas").Period(ordinal=pair[0], freq=pair[1]),
        "sparse": _read_sparse,
    }
    return readers[tag](body)


def _read_sparse(parts: list[Any]) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(parts[:3]), parts[3])
    matrix.check_format(full_check=True)
    return matrix


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        # Check the checksum first: a damaged header could ask for any amount of memory.
        while member.read(2**24):
            pass
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
