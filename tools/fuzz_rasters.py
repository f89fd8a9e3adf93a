"""Feed a lattice damaged rasters, in 2 GB of memory: python tools/fuzz_rasters.py [seconds] [seed]

Each GeoTIFF or netCDF file must give a population, or an error that names the argument, within 20
seconds. The first that does not is kept, and its path printed.
"""

import faulthandler
import random
import resource
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

import geopandas
import numpy as np
import rioxarray  # noqa: F401
import shapely
import xarray

import gmrfcore as gm


def samples(folder: Path) -> dict[str, bytes]:
    """One small packed raster in each format, by suffix."""
    coords = {"y": 39.5 + np.arange(8), "x": np.arange(8) - 0.5}
    attrs = {"scale_factor": 0.5, "valid_range": [0, 99], "units": "km-2"}
    values = np.arange(64, dtype="int16").reshape(8, 8)
    array = xarray.DataArray(values, coords, name="v", attrs=attrs).rio.write_crs(4326)
    array.rio.to_raster(folder / "sample.tif")
    array = array.expand_dims(time=np.array(["2020-01-01"], "M8[ns]"))
    array.to_netcdf(folder / "sample.nc", engine="scipy")
    array.to_netcdf(folder / "sample.nc4", engine="h5netcdf")
    return {path.suffix: path.read_bytes() for path in sorted(folder.iterdir())}


def damaged(content: bytes, rng: random.Random) -> bytes:
    """With a few bytes changed, and perhaps cut short."""
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 3, 8])):
        data[rng.randrange(len(data))] = rng.choice([0, 127, 255, rng.randrange(256)])
    return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)


def is_read(lattice: gm.Lattice, path: Path) -> bool:
    """Raises if the outcome is neither sound people nor a clear refusal."""
    try:
        people = lattice.with_population(path).population
    except (TypeError, ValueError) as error:
        assert "population" in str(error), error
        return False
    assert np.isfinite(people).all() and (people >= 0).all()
    return True


def main(seconds: float = 180, seed: float = 0) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, resource.RLIM_INFINITY))
    warnings.simplefilter("ignore")
    halves = geopandas.GeoSeries([shapely.box(x, 41, x + 2, 43) for x in (1, 3)], crs=4326)
    lattice, folder = gm.Lattice.from_polygons(halves, n_nodes=20), Path(tempfile.mkdtemp())
    print(f"Files are in {folder}")
    rng, whole, outcomes = random.Random(seed), samples(folder), []
    end = time.process_time() + seconds
    while time.process_time() < end:
        suffix = rng.choice(list(whole))
        path = folder / f"{len(outcomes)}{suffix}"  # the libraries cache files by name
        path.write_bytes(damaged(whole[suffix], rng))
        faulthandler.dump_traceback_later(20, exit=True)
        outcomes.append(is_read(lattice, path))
        path.unlink()
    shutil.rmtree(folder)
    print(f"{len(outcomes):,} files: {sum(outcomes):,} read, and the others refused")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
