"""From a Stata .dta file to cells."""

import io
import re
import warnings

import numpy as np
import pandas as pd

from metalib.tables.cells import Cells, Column, column_of, texts_of
from metalib.tables.findings import Findings, listing, quote
from metalib.tables.formats import decoding
from metalib.tables.limits import MAX_COLUMNS, MAX_STUDIES, TOO_MANY_COLUMNS, TOO_MANY_STUDIES

# Before format 117 a file starts with its format's number, its byte order and a 1.
_SIGNATURE = re.compile(rb"<stata_dta><header><release>(\d{3})|([\x66-\x73])[\x00-\x02]\x01")
_FIRST_UNICODE_FORMAT = 118


def is_stata(content: bytes) -> bool:
    """Whether the content starts as a .dta file does."""
    return content.startswith(b"<stata_dta>") or bool(_SIGNATURE.match(content))


def parse(content: bytes, encoding: str | None, findings: Findings) -> Cells:
    """The file's variables, with value labels in place of their codes."""
    raw = _load(
        content, findings, convert_categoricals=False, convert_missing=True, convert_dates=False
    )
    if len(raw) > MAX_STUDIES:
        findings.refuse(TOO_MANY_STUDIES)
    if raw.shape[1] > MAX_COLUMNS:
        findings.refuse(TOO_MANY_COLUMNS)
    _note_missing_codes(raw, findings)
    frame = _load(content, findings, convert_categoricals=True, convert_missing=False)
    if labelled := [name for name in frame if isinstance(frame[name].dtype, pd.CategoricalDtype)]:
        findings.note(f"Value labels were read in place of their codes in {listing(labelled)}.")

    signature = _SIGNATURE.match(content)
    version = int(signature[1] or ord(signature[2])) if signature else _FIRST_UNICODE_FORMAT
    columns = [_column(values, raw[name]) for name, values in frame.items()]
    if version < _FIRST_UNICODE_FORMAT:
        columns = [_recoded(column, encoding, findings) for column in columns]
    elif encoding:
        findings.note("This Stata format is Unicode, so the option encoding was not used.")
    used = "UTF-8" if version >= _FIRST_UNICODE_FORMAT else encoding or "Windows-1252"
    findings.reading = f"Read as a Stata file (format {version}) with {used} text."
    return Cells([str(name) for name in frame.columns], columns)


def _load(content: bytes, findings: Findings, **options: bool) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            # pandas warns of categories that differ between chunks, and there is only one.
            warnings.simplefilter("ignore")
            with pd.read_stata(io.BytesIO(content), iterator=True, **options) as reader:
                return reader.read(MAX_STUDIES + 1)
    except StopIteration:
        findings.refuse("It has no studies. Add one row per study.")
    except Exception:  # A damaged file can fail anywhere in the reader.
        cause = (
            "gives two codes one value label" if options["convert_categoricals"] else "is damaged"
        )
        findings.refuse(f"It is a Stata file that {cause}. In Stata, run: export delimited.")


def _note_missing_codes(raw: pd.DataFrame, findings: Findings) -> None:
    from pandas.io.stata import StataMissingValue

    for name, values in raw.items():
        codes = {str(value) for value in values if isinstance(value, StataMissingValue)} - {"."}
        if codes:
            findings.note_among(
                "Read as not reported", f"{listing(sorted(codes))} in {quote(name)}"
            )


def _column(values: pd.Series, stored: pd.Series) -> Column:
    if values.dtype.kind == "M":
        # pandas turns a year with the format %ty into 1 January of that year.
        is_year = values.dt.is_year_start & (values.dt.year == stored)
        values = values.dt.year if is_year[values.notna()].all() else values
    if values.dtype == np.float32:
        # By way of its shortest decimal, so that 0.3136 does not become 0.31360000372.
        return values.to_numpy().astype(str).astype(float)
    column = column_of(values)
    if isinstance(column, pd.Categorical) and column.categories.inferred_type != "string":
        # Only some codes have labels, such as 99 for "not reported".
        return texts_of(column)
    return column


def _recoded(column: Column, encoding: str | None, findings: Findings) -> Column:
    """Old formats do not record their code page, and pandas takes it to be Latin-1."""
    if isinstance(column, np.ndarray) or all(map(str.isascii, texts := texts_of(column))):
        return column
    stored = [text.encode("latin-1", errors="replace") for text in texts]
    if encoding:
        return [decoding.decode_as(text, encoding, findings) for text in stored]
    decoding.note_guessed_encoding(findings)
    return [text.decode("cp1252", errors="replace") for text in stored]
