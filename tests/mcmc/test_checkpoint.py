"""A checkpoint that cannot be written does not cost the run, nor does another system's rounding."""

import errno
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from every_model import assert_identical, sample

import gmrfcore as gm
from gmrfcore._support import archive
from gmrfcore.mcmc import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::gmrfcore.ConvergenceWarning")


def told(path):
    """The run's posterior, and its warnings about files."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", gm.ConvergenceWarning)
        return sample("areal", checkpoint=path), [str(warning.message) for warning in caught]


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.6, 0.9, 0.99])
def test_a_disk_that_fills_at_any_point_of_the_file(share, tmp_path):
    resource = pytest.importorskip("resource")
    whole = sample("areal", checkpoint=tmp_path / "whole")
    room = int(share * (tmp_path / "whole").stat().st_size)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        posterior, messages = told(tmp_path / "run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert_identical(posterior, whole)
    assert len(messages) == 1 and "Could not write the checkpoint" in messages[0]
    assert not list(tmp_path.glob("*.new"))
    assert_identical(sample("areal", checkpoint=tmp_path / "run"), whole)


@pytest.mark.parametrize("error", [OSError(errno.EIO, "gone"), PermissionError(), MemoryError()])
def test_a_finished_checkpoint_is_read_where_nothing_can_be_written(error, tmp_path, monkeypatch):
    whole = sample("areal", checkpoint=tmp_path / "run")
    stored = (tmp_path / "run").read_bytes()
    monkeypatch.setattr(os, "fsync", failing(error))
    monkeypatch.setattr(Path, "unlink", failing(OSError(errno.EROFS, "read-only")))
    posterior, (message,) = told(tmp_path / "run")
    assert_identical(posterior, whole)
    assert repr(error) in message and (tmp_path / "run").read_bytes() == stored


def test_writing_is_tried_again(tmp_path, monkeypatch):
    writes = [failing(OSError(errno.ENOSPC, "full"))]
    write = archive.write
    monkeypatch.setattr(archive, "write", lambda *parts: (writes or [write]).pop()(*parts))
    assert len(told(tmp_path / "run")[1]) == 1
    chains = archive.read(tmp_path / "run", "checkpoint")["chains"]
    assert [len(chain["draws"]["risk"]) for chain in chains] == [40, 40]


def test_a_file_that_could_not_be_renamed_outlives_a_failed_write(tmp_path, monkeypatch):
    def refuse(*_):
        monkeypatch.setattr(os, "fsync", failing(OSError(errno.ENOSPC, "full")))
        raise PermissionError("in use")

    monkeypatch.setattr(os, "replace", refuse)
    assert len(told(tmp_path / "run")[1]) == 2
    (kept,) = tmp_path.iterdir()
    assert len(archive.read(kept, "checkpoint")["chains"]) == 2


def test_the_file_stays_put_when_the_working_folder_changes(tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(checkpoint.Checkpoint, "load", lambda *_: os.chdir("other"))
    sample("areal", checkpoint="run")
    assert (tmp_path / "run").exists()


def test_a_mistaken_path_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        sample("areal", checkpoint=tmp_path / "typo" / "run")
    with pytest.raises(IsADirectoryError):
        sample("areal", checkpoint=tmp_path)


def test_the_last_bits_of_a_cell_size_are_forgiven(tmp_path):
    def fit(cell_size):
        lattice = gm.Lattice.from_labels([[0, 1], [2, 3]], cell_size=cell_size)
        model = gm.LatticeModel([4, 9, 2, 20], [11] * 4, lattice, range=3)
        return model.sample(5, warmup=5, chains=1, checkpoint=tmp_path / "run")["risk"]

    np.testing.assert_array_equal(fit(1.1), fit(1.1 + 1e-13))
    with pytest.raises(ValueError, match="other data"):
        fit(1.1 + 1e-9)
