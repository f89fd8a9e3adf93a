"""Read text as people save it, and write files so that a failure loses nothing."""

import codecs
import contextlib
import functools
import gzip
import io
import os
import secrets
import stat
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .checks import warn
from .types import FilePath

_GZIP_MARK = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: FilePath, most_bytes: int) -> bytes:
    """A whole file, unless it is too large."""
    name = os.fspath(path)
    with open(name, "rb") as file:
        data, size = bytearray(), os.fstat(file.fileno()).st_size  # a pipe has no size
        while size <= most_bytes and (chunk := file.read(2**16)):
            data += chunk
            size = max(size, len(data))
    if size > most_bytes:
        raise ValueError(f"{name} is too large: the limit is {most_bytes // 2**20} MiB.")
    return bytes(data)


def gunzip(data: bytes, most_bytes: int, name: str) -> bytes:
    """The content of the file with this name if it is gzipped, and otherwise its bytes."""
    if not data.startswith(_GZIP_MARK):
        return data
    content = bytearray()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while len(content) <= most_bytes and (chunk := file.read(2**16)):
                content += chunk
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged or truncated gzip file: {error}.") from None
    if len(content) > most_bytes:
        raise ValueError(f"{name} is too large unzipped: the limit is {most_bytes // 2**20} MiB.")
    return bytes(content)


def decode(data: bytes, encoding: str | None, name: str) -> str:
    """The text of the file with this name, without a byte-order mark."""
    encoding = encoding or next((code for mark, code in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{name} is not valid {encoding}: {error}.") from None
        text = data.decode("cp1252", "replace")
        if "\0" not in text:
            message = (
                f"{name} is not UTF-8, so it was read as Windows-1252; encoding= sets another."
            )
            warn(message)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(f"{name} is not a text file.")
    return text.replace("\ufeff", "")


class NotReplacedError(OSError):
    """A file was written, but could not take its target's place. It is kept at `kept`."""

    kept: Path


class _NotPermittedError(NotReplacedError, PermissionError):
    pass


def destination(path: FilePath) -> Path:
    """The full path, if a file can be there."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: its folder does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {os.fspath(path)}: it is a folder.")
    return target


def discard(path: Path) -> None:
    """Remove a file of ours, if the disk allows it."""
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on the disk.

    It gets the permissions of the file that it replaces, and is never more open than that.
    """
    target = destination(path)
    old = target.stat() if target.exists() else None
    partial = target.with_name(f"{target.name[:50]}.{secrets.token_hex(4)}.new")
    try:
        opener = functools.partial(os.open, mode=0o600 if old else 0o666)
        with open(partial, "xb", opener=opener) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_access(old, partial)
    except BaseException:
        discard(partial)
        raise
    _rename(partial, target)


def _copy_access(old: os.stat_result, path: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
        if path.stat().st_gid != old.st_gid:  # another group must not inherit the old one's rights
            mode &= ~stat.S_IRWXG
    with contextlib.suppress(OSError):  # some file systems have no modes
        path.chmod(mode)


def _rename(partial: Path, target: Path) -> None:
    """Windows refuses while the target is open, which a scanner or an indexer keeps it briefly."""
    for pause in (0.05, 0.2, 0.5, None):
        try:
            return os.replace(partial, target)
        except OSError as error:
            if pause is None:
                kind = (
                    _NotPermittedError if isinstance(error, PermissionError) else NotReplacedError
                )
                failure = kind(
                    f"Could not replace {target} ({error}). Is it open in another program? The new "
                    f"file is complete, and is kept as {partial}."
                )
                failure.kept = partial
                raise failure from error
            time.sleep(pause)
