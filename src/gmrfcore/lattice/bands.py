"""Open a path, a rasterio dataset or a DataArray as bands, which are not read yet."""

import contextlib
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.checks import warn
from .._support.extras import require
from .._support.types import Array, DataArray, DatasetReader, Label
from . import legends, netcdf
from .axes import as_crs, axes_of, placed
from .description import Description, describe, describe_array
from .frame import Frame

_Window = tuple[slice, slice]
_Stored = tuple[Array, Description]


@dataclass(frozen=True)
class Band:
    """One layer of a raster."""

    frame: Frame
    read: Callable[[_Window], _Stored]


@dataclass(frozen=True)
class Stack:
    """The bands of one variable. Their labels are names, numbers or dates."""

    name: str
    bands: list[Band]
    dim: str = "band"
    labels: list[Label] | None = None


def is_file(values: object) -> bool:
    """Whether this is a path or an open rasterio dataset."""
    return isinstance(values, str | os.PathLike) or hasattr(values, "read_masks")


def name_of_file(file: Any) -> str:
    """That of the netCDF variable, if one is named, or else the file's without its suffix."""
    path, variable = netcdf.split_name(_path_of(file))
    return variable.rpartition("/")[2] or Path(path).stem


def open_raster(values: Any, name: str) -> list[Stack]:
    """One stack for each variable. Only a Dataset or a netCDF file has several."""
    if hasattr(values, "read_masks") and values.closed:
        raise ValueError(f"{name} is a closed dataset. Pass it while it is open, or pass its path.")
    if is_file(values):
        return _of_file(values, name)
    arrays = list(variables(values).values()) if hasattr(values, "data_vars") else [values]
    if not any(map(axes_of, arrays)):
        raise TypeError(
            f"{name} must be a path, an open rasterio dataset, or a DataArray with coordinates "
            f"x and y; got {type(values).__name__}."
        )
    return [_of_array(array, name) for array in arrays if axes_of(array)]


def variables(dataset: Any) -> dict[str, DataArray]:
    """Those of a Dataset, less the ones that describe others: a CRS, or the bounds of cells."""
    notes = [{**part.encoding, **part.attrs} for part in dataset.variables.values()]
    bounds = {str(note.get(key)) for note in notes for key in ("bounds", "climatology")}
    bounds |= {f"{dim}_{suffix}" for dim in dataset.dims for suffix in ("bnds", "bounds")}
    others = [key for key, array in dataset.items() if not array.ndim or key in bounds]
    return {str(key): array for key, array in dataset.set_coords(others).items()}


def _of_array(given: DataArray, name: str, read: Callable[..., _Stored] | None = None) -> Stack:
    """`read` takes a band's place among the other dimensions, and a window."""
    array, frame = placed(given, name)
    read = read or functools.partial(_read_array, array, name)
    places = itertools.product(*map(range, array.shape[:-2]))
    bands = [Band(frame, functools.partial(read, place)) for place in places]
    dims = [dim for dim in array.dims[:-2] if array.sizes[dim] != 1]
    labels = array.indexes[dims[0]].tolist() if len(dims) == 1 and dims[0] in array.indexes else []
    # rioxarray lists the descriptions of the whole file, whichever bands are left.
    names = array.attrs.get("long_name")
    if (
        dims == ["band"]
        and isinstance(names, tuple | list)
        and {*labels} <= {*range(1, len(names) + 1)}
    ):
        labels = _named(labels, [names[int(k) - 1] for k in labels])
    return Stack(str(array.name or ""), bands, " and ".join(map(str, dims)), labels or None)


def _named(numbers: list[int], names: list[str | None]) -> list[Label]:
    """Bands go by their descriptions, if those tell them apart."""
    return list(names if all(names) and len(set(names)) == len(names) else numbers)


def _classes_in_file(array: DataArray) -> dict[float, str]:
    """rioxarray leaves a colour table in the file."""
    source = array.encoding.get("source", "")
    if "int" in array.encoding.get("rasterio_dtype", "") and os.path.isfile(source):
        with contextlib.suppress(ValueError), _opened(source, "") as dataset:
            return legends.classes_of(dataset, 1) if dataset.count == 1 else {}
    return {}


def _read_array(array: DataArray, name: str, place: tuple[int, ...], window: _Window) -> _Stored:
    part = array[*place, *window]
    try:
        values = part.values
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{name} is damaged: {error.__cause__ or error}") from None
    found = describe_array(part)
    if str(array.attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        unsigned = values.astype(f"u{values.dtype.itemsize}")
        values = np.where(np.isin(values, found.marks), np.nan, unsigned)
    return values, replace(found, classes=found.classes or _classes_in_file(array))


def _path_of(file: Any) -> str:
    return file.name if hasattr(file, "read_masks") else os.fspath(file)


def _of_file(file: Any, name: str) -> list[Stack]:
    path, stacks = _path_of(file), []
    if getattr(file, "driver", "netCDF") == "netCDF":  # a path may be
        with netcdf.variables(path, name) as arrays:
            stacks = [_of_variable(array, path, name) for array in arrays.values()]
    if not stacks:
        with _opened(file, name) as dataset:
            stacks = [_of_dataset(dataset, file, name)]
    return stacks if len(stacks) > 1 else [replace(stacks[0], name=name_of_file(file))]


def _of_variable(array: DataArray, path: str, name: str) -> Stack:
    file, variable = netcdf.split_name(path)
    path = f'netcdf:"{file}":{variable or array.name}'
    if placed(array, name)[1].crs is None:  # GDAL knows of more places where a file may name it
        with contextlib.suppress(ValueError), _opened(path, name) as dataset:
            array = array.assign_attrs(crs=dataset.crs) if dataset.crs else array
    return _of_array(array, name, functools.partial(_read_variable, path, name))


def _read_variable(path: str, name: str, place: tuple[int, ...], window: _Window) -> _Stored:
    with netcdf.variables(path, name) as arrays:
        (array,) = arrays.values()
        return _read_array(placed(array, name)[0], name, place, window)


class _NoSuchRaster(ValueError, FileNotFoundError):
    pass


@contextlib.contextmanager
def _opened(file: Any, name: str) -> Iterator[DatasetReader]:
    """A dataset that is open already stays so."""
    if hasattr(file, "read_masks"):
        yield file
        return
    rasterio = require("rasterio")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # GDAL takes some netCDF-4 files for plain HDF5, which has no coordinates.
            is_netcdf = os.fspath(file).lower().endswith((".nc", ".nc4"))
            dataset = rasterio.open(file, driver="netCDF" if is_netcdf else None)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        kind = _NoSuchRaster if "No such file" in str(error) else ValueError
        raise kind(f"{name} is not a raster that can be opened: {error}") from None
    with dataset:
        yield dataset


def _of_dataset(dataset: DatasetReader, file: Any, name: str) -> Stack:
    if not dataset.count:
        raise ValueError(
            f"{name} holds several variables. Pass one of {dataset.subdatasets}, or open it with "
            "xarray."
        )
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise ValueError(f"{name} is not georeferenced: it needs a transform and a CRS.")
    if dataset.driver == "netCDF":
        warn(
            f"xarray cannot place {name}, so GDAL reads it, which transposes or mirrors some "
            "netCDF files. Install h5netcdf and h5py, or pass a DataArray with its coordinates."
        )
    crs = as_crs(dataset.crs or (4326 if "degrees_east" in dataset.tags().values() else None))
    frame = Frame(dataset.shape, tuple(dataset.transform)[:6], crs)
    numbers = [k + 1 for k, meaning in enumerate(dataset.colorinterp) if meaning.name != "alpha"]
    bands = [Band(frame, functools.partial(_read_band, file, k, name)) for k in numbers]
    descriptions = dataset.descriptions
    return Stack("", bands, "band", _named(numbers, [descriptions[k - 1] for k in numbers]))


def _describe_band(dataset: DatasetReader, number: int) -> Description:
    """GDAL's own fields hold the packing and the no-data value; a tag may be a stale copy."""
    tags, k = dataset.tags() | dataset.tags(number), number - 1
    tags |= {"scale_factor": dataset.scales[k], "add_offset": dataset.offsets[k]}
    tags |= {"long_name": dataset.descriptions[k] or tags.get("long_name", "")}
    tags |= {"units": dataset.units[k] or tags.get("units")}
    if (mark := dataset.nodatavals[k]) is not None:
        tags |= {"_FillValue": mark, "missing_value": None, "nodata": None, "nodatavals": None}
    found = describe(tags, {"source": dataset.name, "dtype": dataset.dtypes[k]})
    return replace(found, classes=found.classes or legends.classes_of(dataset, number))


def _read_band(file: Any, number: int, name: str, window: _Window) -> _Stored:
    rasterio = require("rasterio")
    with _opened(file, name) as dataset:
        has_mask = rasterio.enums.MaskFlags.nodata not in dataset.mask_flag_enums[number - 1]
        part = rasterio.windows.Window.from_slices(*window)
        try:
            values = dataset.read(number, window=part, masked=has_mask)
        except rasterio.errors.RasterioError as error:
            raise ValueError(f"{name} is damaged: {error.__cause__ or error}") from None
        return values, _describe_band(dataset, number)
