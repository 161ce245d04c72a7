"""Turns the typed values of JSON, spreadsheets, Arrow and NumPy into text cells."""

import json
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from lensq.files.table import Cells


def cell_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    # A column of ids with one gap comes out of pandas and spreadsheets as floats.
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return str(int(value))
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bool | list | dict):
        return json.dumps(value, default=str)
    if isinstance(value, bytes):
        return value.hex()
    return str(value)


def array_cells(array: Any) -> Cells:
    """An Arrow array as text that reads back as the same numbers and times."""
    if pa.types.is_dictionary(array.type):
        return array_cells(array.dictionary).take(array.indices).fill_null("")
    if pa.types.is_timestamp(array.type):
        array = array.cast(pa.timestamp("us"), safe=False)
    if pa.types.is_floating(array.type):
        numbers = array.to_numpy(zero_copy_only=False)
        known = ~np.isnan(numbers)
        if np.all((numbers == np.trunc(numbers)) & (np.abs(numbers.astype(float)) <= 2**53), where=known):
            array = pa.array(np.where(known, numbers, 0).astype(np.int64), mask=~known)
    if not isinstance(array, pa.ExtensionArray):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return array.cast(pa.string()).fill_null("")
    return pa.array(map(cell_text, array.to_pylist()), pa.string())
