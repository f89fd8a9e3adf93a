"""What a raster says of its own values, and which of that still holds.

xarray keeps attributes through arithmetic, and writes them to files. So a scale, a no-data value
or a valid range may describe numbers that are no longer there, and each is checked against them.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._support import checks
from .._support.checks import warn
from .._support.types import Array, Bools, Floats

_NO_DATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")
MOST_CODES = 12  # distinct values outside a valid range, such as those for water and cloud
_SAMPLE = 100_000  # values that are searched for a common step


@dataclass(frozen=True)
class Description:
    """A value is stored * scale + offset. The marks and the ranges are of stored values."""

    scale: float = 1.0
    offset: float = 0.0
    marks: tuple[float, ...] = ()  # of no data
    ranges: tuple[tuple[float, float], ...] = ()  # readings of the valid range, CF's own first
    units: str = ""
    title: str = ""  # its names, and its file's
    classes: Mapping[float, str] = field(default_factory=dict)  # names by code
    is_text: bool = False  # then the codes are ours, and mean nothing to the user
    is_from_file: bool = False  # so that no arithmetic has come between
    stores_fractions: bool = False  # the file's type is floating point

    def decode(self, values: Floats, name: str) -> Floats:
        """Turn stored values into true ones, in place, with NaN for no data."""
        self.mask(values, name)
        if self._is_unpacked(values, name):
            ranges = tuple(_unpacked(ends, self.scale, self.offset) for ends in self.ranges)
            marks = tuple(mark * self.scale + self.offset for mark in self.marks)
            return replace(self, scale=1, offset=0, marks=marks, ranges=ranges).decode(values, name)
        values[self._invalid(values, name)] = np.nan
        values[np.isin(values, self._flags(values))] = np.nan
        values *= self.scale
        values += self.offset
        return values

    def mask(self, values: Floats, name: str) -> Floats:
        """Put NaN for the marks of no data, in place."""
        for mark in filter(np.isfinite, self.marks):
            marked = np.abs(values - mark) <= 1e-7 * abs(mark)
            values[marked] = np.nan
            if not (marked.any() or self.is_from_file):
                _warn_of_moved_mark(values, mark, name)
        return values

    def of_covariate(self, values: Floats, name: str) -> "Description":
        """Zeros and ones are the result of a comparison, which nothing here describes."""
        if self.is_text or not is_indicator(values):
            return self
        if self.is_from_file and (marks := {0, 1} & set(self.marks)):
            warn(f"{name} holds only 0 and 1, so its no-data value {min(marks):g} is read as data.")
        return replace(self, marks=()) if self.is_from_file else Description(classes=self.classes)

    def _is_unpacked(self, values: Floats, name: str) -> bool:
        """Packed values are whole. Once unpacked, they lie a multiple of the scale apart."""
        if (self.scale, self.offset) == (1, 0):
            return False
        known = values[np.isfinite(values)]
        known = np.unique(known[:: len(known) // _SAMPLE + 1])
        is_whole = not (known % 1).any()
        packing = f"a scale_factor of {self.scale:g} and an add_offset of {self.offset:g}"
        if _has_step(known, abs(self.scale), self.offset) and not (
            is_whole and abs(self.scale) == 1
        ):
            warn(
                f"{name} has {packing}, but its values seem to be unpacked already, so they are "
                "taken as they are. If so, drop those two attributes."
            )
            return True
        if not (is_whole or self.stores_fractions):
            warn(
                f"{name} has {packing}, which are applied, but its values are not whole as packed "
                "ones are. If arithmetic has left those attributes behind, drop them; or open the "
                "file with mask_and_scale=True."
            )
        return False

    def _flags(self, values: Floats) -> Floats:
        """Classes that lie beside many amounts stand for the lack of one: a lake, or a cloud."""
        found = np.unique(values[~np.isnan(values)] if self.classes else [])
        is_flag = np.isin(found, list(self.classes))
        amounts, flags = found[~is_flag], found[is_flag]
        if len(amounts) <= max(len(flags), MOST_CODES):
            return flags[:0]
        return flags[(flags < amounts[0]) | (flags > amounts[-1])]

    def _invalid(self, values: Floats, name: str) -> Bools:
        """A range is believed if what it leaves out is a few codes, or if a file vouches for it."""
        n_known = np.count_nonzero(~np.isnan(values)) if self.ranges else 0
        readings = [(values < low) | (values > high) for low, high in self.ranges]
        readings = [outside for outside in readings if outside.sum() < n_known]
        for outside in readings:
            n_codes = len(np.unique(values[outside]))
            if n_codes <= MOST_CODES:
                if outside.sum() < 2 * n_codes and not self.is_from_file:
                    warn(
                        f"{name} holds {values[outside][0]:g}, outside its valid_range, which is "
                        "read as no data. If arithmetic has left that attribute behind, drop it."
                    )
                return outside
        if readings:
            verdict = "no data" if self.is_from_file else "data"
            warn(
                f"{name} has {readings[0].sum():,} varied values outside its valid_range, which "
                f"are read as {verdict}. If arithmetic has left that attribute behind, drop it; "
                "if not, set those values to NaN."
            )
        return readings[0] if readings and self.is_from_file else np.zeros(values.shape, bool)


def describe(attributes: Mapping[str, Any], encoding: Mapping[str, Any]) -> Description:
    """From attributes in the CF conventions. The encoding is xarray's record of the file."""
    scale, offset = _packing(attributes)
    ends = numbers(attributes.get("valid_range"))
    if len(ends) != 2:
        ends = [_first(attributes, "valid_min", -np.inf), _first(attributes, "valid_max", np.inf)]
    # CF's range is of the file's values, but some files give it unpacked.
    ranges = _unpacked(ends, *_packing(encoding)), _unpacked(ends, 1 / scale, -offset / scale)
    codes = numbers(attributes.get("flag_values")) if "flag_masks" not in attributes else []
    meanings = str(attributes.get("flag_meanings", "")).split()
    if len(meanings) != len(codes):
        meanings = [f"{code:g}" for code in codes]
    titles = [str(attributes.get(key, "")) for key in ("long_name", "standard_name")]
    stored = str(encoding.get("rasterio_dtype", encoding.get("dtype")))
    return Description(
        scale,
        offset,
        marks=tuple(mark for key in _NO_DATA_KEYS for mark in numbers(attributes.get(key))),
        ranges=tuple(dict.fromkeys(ranges)) if np.isfinite(ends).any() else (),
        units=str(attributes.get("units") or "").strip(),
        title=" ".join([*titles, os.path.basename(str(encoding.get("source", "")))]),
        classes=dict(zip(codes, meanings, strict=True)),
        is_from_file="source" in encoding,
        stores_fractions="source" in encoding and "float" in stored,
    )


def describe_array(array: Any) -> Description:
    """Of one band of a DataArray. rioxarray lists what differs between the bands of its file."""
    if array.dtype == bool:
        return Description()
    attributes, band = dict(array.attrs), _first(array.coords, "band", 1)
    for key, listed in (("scale_factor", "scales"), ("add_offset", "offsets"), ("units", "units")):
        if isinstance(by_band := attributes.get(listed), tuple | list | np.ndarray):
            attributes[key] = {k + 1.0: own for k, own in enumerate(by_band)}.get(band)
    return describe(attributes, array.encoding)


def as_numbers(stored: Array, description: Description, name: str) -> tuple[Floats, Description]:
    """Words become the codes of classes. An array of floats is not copied."""
    if stored.dtype == float and not np.ma.isMaskedArray(stored):
        return stored, description
    try:
        return checks.floats(stored, name), description
    except TypeError:
        if stored.dtype.kind not in "OUT":
            raise
    words, codes = np.unique(stored.astype(object).astype(str), return_inverse=True)
    is_word = ~np.isin(words, ["", "nan", "None", "<NA>"])
    classes = {float(code): str(words[code]) for code in np.flatnonzero(is_word)}
    return np.where(is_word[codes], codes, np.nan), Description(classes=classes, is_text=True)


def is_indicator(values: Floats) -> bool:
    """Whether there are zeros and ones, and nothing else."""
    zeros, ones = values == 0, values == 1
    return bool(zeros.any() and ones.any() and (zeros | ones | np.isnan(values)).all())


def numbers(attribute: object) -> list[float]:
    """Those of an attribute, which GDAL may have spelled out, as in "{0,100}"."""
    if isinstance(attribute, str):
        pattern = r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
        return [float(word) for word in re.findall(pattern, attribute)]
    items = np.ravel(np.array(attribute, object)).tolist()
    return [float(item) for item in items if isinstance(item, int | float | np.number)]


def _first(attributes: Mapping[str, Any], key: str, default: float) -> float:
    return next(iter(numbers(attributes.get(key))), default)


def _packing(attributes: Mapping[str, Any]) -> tuple[float, float]:
    return _first(attributes, "scale_factor", 1) or 1, _first(attributes, "add_offset", 0)


def _unpacked(ends: Any, scale: float, offset: float) -> tuple[float, float]:
    """With room for the rounding of single precision."""
    low, high = sorted(end * scale + offset for end in ends)
    return low - 3e-7 * (abs(low) + abs(offset)), high + 3e-7 * (abs(high) + abs(offset))


def _has_step(levels: Floats, step: float, offset: float) -> bool:
    """Whether this is the longest step of which the gaps between rising levels are multiples."""
    if len(levels) < 6 or np.abs(levels).max() + abs(offset) > 1e6 * step:  # rounding would hide it
        return False
    steps = np.diff(levels) / step
    return (
        np.abs(steps - steps.round()).max() < 0.1 and np.gcd.reduce(steps.round().astype(int)) == 1
    )


def _warn_of_moved_mark(values: Floats, mark: float, name: str) -> None:
    """Arithmetic moves the pixels that held the mark to one value, far out on the mark's side."""
    known = values[np.isfinite(values)]
    if not len(known):
        return
    extreme = known.min() if mark < known.mean() or mark <= 0 else known.max()
    rest = known[known != extreme]
    is_repeated = 2 < len(rest) < len(known) - 1
    if is_repeated and extreme and 0 < 3 * np.ptp(rest) < np.abs(rest - extreme).min():
        warn(
            f"{name} holds {extreme:g}, far from its other values. It is read as data, but looks "
            f"like the no-data value {mark:g} after arithmetic. Open the file with masked=True."
        )
