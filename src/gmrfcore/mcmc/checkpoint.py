"""Store a run as it goes, and resume it."""

import contextlib
import hashlib
import itertools
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._support import archive, files
from .._support.checks import warn
from .._support.types import FilePath, Tree
from .chain import Sampler, Trace
from .jobs import Job

INTERVAL_SECONDS = 2.0
_MODEL = "data, model or method"
_MOST_ULPS = 4096


class Inexact(float):
    """A number in an identity whose last bits depend on the system, or on a library's version."""


class Checkpoint:
    """A file that holds every chain's state and draws, for a run with this identity."""

    def __init__(self, path: FilePath, sampler: Sampler, settings: dict[str, Any]) -> None:
        self.path = os.fspath(path)
        self.target = files.destination(path)  # a mistaken path is refused before any work
        self.identity = {_MODEL: digest(sampler.identity())} | settings
        self.sampler = sampler
        self.unsaved: Path | None = None  # the last file, if it could not take the path
        self.failure: type[Exception] | None = None  # of the last attempt, so as to warn once
        self.next_time = 0.0

    @property
    def due(self) -> bool:
        return time.perf_counter() > self.next_time

    def save(self, jobs: list[Job]) -> None:
        """A failure is no reason to lose the run: it warns, and the last whole file stays."""
        started = time.perf_counter()
        try:
            self._write(jobs)
        except files.NotReplacedError as error:
            self._keep_only(error.kept)
            self._warn(error, f"{error} The run goes on, and keeps only the latest such file.")
        except (OSError, MemoryError) as error:
            self._warn(
                error,
                f"Could not write the checkpoint {self.path} ({error!r}). The run goes on and "
                "tries again, but until that works it can resume only from the last one written. "
                "Check the disk's room and permissions, or store less with thin= or keep=.",
            )
        else:
            self._keep_only(None)
            self.failure = None
        # Writing takes at most a tenth of the run.
        now = time.perf_counter()
        self.next_time = now + max(INTERVAL_SECONDS, 9 * (now - started))

    def _write(self, jobs: list[Job]) -> None:
        chains = [
            {
                "seed": [*job.seed.entropy, *job.seed.spawn_key],  # type: ignore[misc]
                "state": job.snapshot(),
                "thin": job.trace.thin,
                "total": job.total,
                "draws": {name: rows[: job.n_draws] for name, rows in job.trace.arrays.items()},
            }
            for job in jobs
        ]
        archive.write(self.target, "checkpoint", {"identity": self.identity, "chains": chains})

    def _keep_only(self, unsaved: Path | None) -> None:
        if self.unsaved:
            files.discard(self.unsaved)
        self.unsaved = unsaved

    def _warn(self, error: Exception, message: str) -> None:
        if type(error) is not self.failure:
            warn(message)
        self.failure = type(error)

    def load(self, jobs: list[Job]) -> None:
        """Give the jobs their stored state and draws, if the file exists."""
        if not os.path.exists(self.path):
            return
        tree = archive.read(self.path, "checkpoint")
        stored = tree["identity"]
        for what, value in ({"ess": None} | self.identity).items():
            if stored.get(what) != value and not (what == _MODEL and is_of(stored, self.sampler)):
                raise ValueError(
                    f"The checkpoint {self.path} is from a run with other {what}. Repeat that "
                    "run's call, or give another path."
                )
        for job, chain in zip(jobs, tree["chains"], strict=True):
            job.seed = np.random.SeedSequence(chain["seed"][:-1], spawn_key=chain["seed"][-1:])
            job.stored, job.trace = chain["state"], Trace(chain["draws"], chain["thin"])
            job.total = chain.get("total", job.total)


def is_of(identity: Tree, sampler: Sampler) -> bool:
    """Whether a stored identity is that of this sampler's posterior and method."""
    found = identity.get(_MODEL)
    return found in _near_digests(sampler.identity()) or any(
        found == digest(former) for former in sampler.former_identities()
    )


def holds(path: FilePath | None, sampler: Sampler) -> bool:
    """Whether there is a checkpoint of this sampler at the path."""
    with contextlib.suppress(ValueError, OSError):
        return path is not None and is_of(archive.read(path, "checkpoint")["identity"], sampler)
    return False


def has_warmup(path: FilePath | None, warmup: int | None) -> bool:
    """Whether there is a checkpoint at the path, of a run with this warm-up."""
    with contextlib.suppress(ValueError, OSError):
        if path is not None and warmup is not None:
            return archive.read(path, "checkpoint")["identity"].get("warmup") == warmup
    return False


def digest(value: object) -> str:
    """A fingerprint of nested arrays and plain values."""
    if sparse.issparse(value):
        entries = sparse.csr_array(value).sorted_indices()
        value = [entries.shape, entries.indptr, entries.indices, entries.data]
    if isinstance(value, np.ndarray):
        # Rounding forgives the last bits of derived numbers; whole ones stay exact.
        numbers = np.nan_to_num(value.astype(float), nan=-1e300)
        exact = (numbers == np.round(numbers)).all()
        data = str(value.shape).encode() + (numbers if exact else _rounded(numbers)).tobytes()
    elif isinstance(value, list | tuple):
        data = ",".join(map(digest, value)).encode()
    else:
        data = repr(value).encode()
    return hashlib.sha256(data).hexdigest()


def _near_digests(value: object) -> list[str]:
    """The digests that this may have had elsewhere. Its inexact numbers err together."""
    if isinstance(value, Inexact):
        return [digest(value + k * math.ulp(value)) for k in range(-_MOST_ULPS, _MOST_ULPS + 1)]
    if not (isinstance(value, list | tuple) and value):
        return [digest(value)]
    parts = [_near_digests(part) for part in value]
    rows = itertools.islice(zip(*map(itertools.cycle, parts), strict=True), max(map(len, parts)))
    return [hashlib.sha256(",".join(row).encode()).hexdigest() for row in rows]


def _rounded(numbers: np.ndarray) -> np.ndarray:
    fraction, exponent = np.frexp(numbers)
    return np.ldexp(fraction.round(10), np.minimum(exponent, 1000))
