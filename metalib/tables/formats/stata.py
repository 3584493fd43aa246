"""From a Stata .dta file to cells."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from metalib.tables.cells import Cells, Column, column_of, listing, quote, text_of, texts_of
from metalib.tables.formats import decoding
from metalib.tables.limits import MAX_COLUMNS, MAX_STUDIES, TOO_MANY_COLUMNS, TOO_MANY_STUDIES
from metalib.tables.log import Log

# Before format 117 a file starts with its format's number, its byte order and a 1.
_SIGNATURE = re.compile(rb"<stata_dta><header><release>(\d{3})|([\x66-\x73])[\x00-\x02]\x01")
_FIRST_UNICODE_FORMAT = 118


def is_stata(content: bytes) -> bool:
    """Whether the content starts as a .dta file does."""
    return content.startswith(b"<stata_dta>") or bool(_SIGNATURE.match(content))


def parse(content: bytes, encoding: str | None, log: Log) -> Cells:
    """The file's variables, with value labels in place of their codes."""
    raw, _ = _load(content, log, convert_missing=True, convert_dates=False)
    if len(raw) > MAX_STUDIES:
        log.refuse(TOO_MANY_STUDIES)
    if raw.shape[1] > MAX_COLUMNS:
        log.refuse(TOO_MANY_COLUMNS)
    _note_missing_codes(raw, log)
    frame, labels = _load(content, log)
    if labels:
        log.note(f"Value labels were read in place of their codes in {listing(labels)}.")

    signature = _SIGNATURE.match(content)
    version = int(signature[1] or ord(signature[2])) if signature else _FIRST_UNICODE_FORMAT
    columns = [_column(values, raw[name], labels.get(name)) for name, values in frame.items()]
    used = "UTF-8"
    if version < _FIRST_UNICODE_FORMAT:
        columns, used = _recoded(columns, encoding, log)
    elif encoding:
        log.note("This Stata format is Unicode, so the option encoding was not used.")
    reading = f"Read as a Stata file (format {version}) with {used} text."
    return Cells(list(map(str, frame)), columns, range(1, len(frame) + 1), reading=reading)


def _load(content: bytes, log: Log, **options: bool) -> tuple[pd.DataFrame, dict[Any, Any]]:
    """The codes, and each variable's value labels. pandas refuses two codes with one label."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with pd.read_stata(
                io.BytesIO(content), iterator=True, convert_categoricals=False, **options
            ) as reader:
                frame, sets = reader.read(MAX_STUDIES + 1), reader.value_labels()
                names = zip(frame, reader._lbllist, strict=True)
                return frame, {name: sets[own] for name, own in names if own in sets}
    except StopIteration:
        log.refuse("It has no studies. Add one row per study.")
    except Exception:  # A damaged file can fail anywhere in the reader.
        log.refuse("It is a Stata file that is damaged. In Stata, run: export delimited.")


def _note_missing_codes(raw: pd.DataFrame, log: Log) -> None:
    from pandas.io.stata import StataMissingValue

    for name, values in raw.items():
        codes = {str(value) for value in values if isinstance(value, StataMissingValue)} - {"."}
        if codes:
            log.note_among("Read as not reported", f"{listing(sorted(codes))} in {quote(name)}")


def _column(values: pd.Series, stored: pd.Series, labels: dict[int, str] | None) -> Column:
    if labels:
        texts = [labels.get(code, text_of(code)) for code in values.tolist()]
        used = sorted(values.dropna().unique())
        # Only some codes may have labels, such as 99 for "not reported".
        if not all(code in labels for code in used):
            return texts
        levels = list(dict.fromkeys(labels[code] for code in used))
        return pd.Categorical([text if text in levels else None for text in texts], levels, True)
    if values.dtype.kind == "M":
        # pandas turns a year with the format %ty into 1 January of that year.
        is_year = values.dt.is_year_start & (values.dt.year == stored)
        values = values.dt.year if is_year[values.notna()].all() else values
    if values.dtype == np.float32:
        # By way of its shortest decimal, so that 0.3136 does not become 0.31360000372.
        return values.to_numpy().astype(str).astype(float)
    return column_of(values)


def _recoded(columns: list[Column], encoding: str | None, log: Log) -> tuple[list[Column], str]:
    """Old formats do not record their code page, and pandas takes it to be Latin-1."""
    stored = {
        at: [text.encode("latin-1", errors="replace") for text in texts]
        for at, column in enumerate(columns)
        if not isinstance(column, np.ndarray)
        and not all(map(str.isascii, texts := texts_of(column)))
    }
    everything = b"\n".join(text for texts in stored.values() for text in texts)
    if encoding:
        decoding.decode_as(everything, encoding, log)
    used = encoding or decoding.decode_unmarked(everything, log)[1]
    recoded = {at: [text.decode(used, "replace") for text in texts] for at, texts in stored.items()}
    return [recoded.get(at, column) for at, column in enumerate(columns)], used
