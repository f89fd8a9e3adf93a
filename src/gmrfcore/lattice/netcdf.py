"""Open netCDF files with xarray. GDAL transposes some of them, and mirrors others."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator

import numpy as np

from .._support.extras import require
from .._support.types import DataArray, Dataset
from .axes import axes_of

# What the engines raise for a file that is damaged, or is not theirs.
_DAMAGE = OSError, ValueError, LookupError, TypeError, RuntimeError, ArithmeticError, AttributeError
# SciPy reads the classic formats, and notices a file that is cut short, as the C library does not.
_CLASSIC, _MODERN = (b"CDF\x01", b"CDF\x02"), (b"CDF\x05", b"\x89HDF")
# What the netCDF library puts where nothing was written, unless a variable has its own _FillValue.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}


def split_name(path: str) -> tuple[str, str]:
    """The file and the variable of a name such as netcdf:file:variable. A plain path has none."""
    found = re.fullmatch(r'netcdf:"?(.+?)"?(?::([^:"\\]+))?', path, re.I)
    return (found[1], found[2] or "") if found else (path, "")


@contextlib.contextmanager
def variables(path: str, name: str) -> Iterator[dict[str, DataArray]]:
    """Those that lie on a map, still packed and unread. There are none if xarray cannot open it."""
    file, variable = split_name(path)
    group, _, variable = variable.strip("/").rpartition("/")
    options = {"decode_cf": False, "cache": False} | ({"group": group} if group else {})
    signature, found = _signature(file), dict[str, DataArray]()
    with contextlib.ExitStack() as stack:
        if signature in (*_CLASSIC, *_MODERN):
            xarray, engine = require("xarray"), "scipy" if signature in _CLASSIC else None
            try:
                stored = stack.enter_context(xarray.open_dataset(file, engine=engine, **options))
                arrays = _decoded(stored).data_vars.items()
                found = {str(k): _packed(stored[k], a, file) for k, a in arrays if axes_of(a)}
            except (*_DAMAGE, MemoryError, ImportError) as error:
                # Those two mean that no engine is installed, or that it is plain HDF5.
                if engine or not isinstance(error, ValueError | ImportError):
                    raise ValueError(f"{name} is a damaged netCDF file: {error}") from None
        if variable and found and variable not in found:
            raise ValueError(f"{name} names the variable {variable!r}, but {file} has {[*found]}.")
        yield {variable: found[variable]} if variable and found else found


def _signature(file: str) -> bytes:
    if not os.path.isfile(file):
        return b""
    with open(file, "rb") as stream:
        return stream.read(4)


def _decoded(stored: Dataset) -> Dataset:
    """Times stay numbers if they are in units such as months, or in a calendar without support."""
    decode, options = require("xarray").decode_cf, {"decode_coords": "all"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of other variables, and of values that are not decoded
        try:
            return decode(stored, **options)
        except (ValueError, ImportError, OverflowError):
            return decode(stored, decode_times=False, **options)


def _packed(stored: DataArray, decoded: DataArray, file: str) -> DataArray:
    """The stored values, on the decoded coordinates."""
    array = stored.drop_vars(list(stored.coords)).assign_coords(decoded.coords)
    default = _DEFAULT_FILLS.get(np.dtype(array.dtype).name)
    array.attrs = {"_FillValue": default} | stored.attrs
    array.encoding = {"source": file, "dtype": array.dtype}
    return array
