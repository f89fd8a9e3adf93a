"""The classes that a raster file declares: by name in GDAL's side file, or by a colour table."""

from xml.etree import ElementTree

import numpy as np

from .._support.types import DatasetReader

_TEXT, _PIXEL_VALUE = "2", "5"  # GDAL's codes for a column's type and for its use
_LEAST_CONTRAST = 16  # of 255; neighbouring colours that are closer belong to a ramp


def classes_of(dataset: DatasetReader, number: int) -> dict[float, str]:
    """The names of a band's classes by their codes. It is empty if the band holds amounts."""
    for path in (path for path in dataset.files if path.endswith(".aux.xml")):
        try:
            band = ElementTree.parse(path).find(f"PAMRasterBand[@band='{number}']")
            if band is not None and (names := _categories(band) or _attribute_table(band)):
                return names
        except (OSError, ValueError, IndexError, ElementTree.ParseError):
            continue  # GDAL too does without a side file that it cannot read
    if dataset.colorinterp[number - 1].name != "palette":
        return {}
    try:
        colours = dataset.colormap(number)
    except ValueError:
        return {}
    contrasts = np.abs(np.diff(list(colours.values()), axis=0)).max(axis=1)
    steps = contrasts[contrasts > 0]
    is_ramp = len(steps) > 8 and np.median(steps) < _LEAST_CONTRAST
    return {} if is_ramp else {float(code): str(code) for code in colours}


def _categories(band: ElementTree.Element) -> dict[float, str]:
    names = enumerate(band.iterfind("CategoryNames/Category"))
    return {float(code): name.text for code, name in names if name.text}


def _attribute_table(band: ElementTree.Element) -> dict[float, str]:
    """From its column of pixel values, and its first of text."""
    columns = list(band.iterfind("GDALRasterAttributeTable/FieldDefn"))
    texts = [k for k, column in enumerate(columns) if column.findtext("Type") == _TEXT]
    codes = [
        k
        for k, column in enumerate(columns)
        if column.findtext("Usage") == _PIXEL_VALUE
        or column.findtext("Name", "").lower() == "value"
    ]
    rows = band.iterfind("GDALRasterAttributeTable/Row") if texts and codes else []
    return {float(row[codes[0]].text or ""): name for row in rows if (name := row[texts[0]].text)}
