"""DataFrames as users pass them, and properties that hold for any table."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from metalib import InputError
from metalib.tables import check

COUNTS = {"events": [1, 2, 4], "total": [10, 20, 50]}


@pytest.mark.parametrize("dtype", [int, float, str, object, "Int64", "string", "category"])
def test_any_dtype_gives_floats(dtype):
    table = check(pd.DataFrame(COUNTS).astype(dtype), "proportions")
    assert_frame_equal(table.frame[["events", "total"]], pd.DataFrame(COUNTS, dtype=float))
    assert table.source == "the table"


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (pd.Index(["A", "B", "C"]), ["A", "B", "C"]),
        (pd.Index([7, 8, 9], name="study"), ["7", "8", "9"]),
        (pd.Index([7, 3, 3]), ["1", "2", "3"]),
        (
            pd.MultiIndex.from_product([["Li"], [2001, 2002, 2003]], names=["author", "year"]),
            ["Li 2001", "Li 2002", "Li 2003"],
        ),
    ],
)
def test_labels_in_the_index(index, labels):
    frame = check(pd.DataFrame(COUNTS, index=index), "proportions").frame
    assert list(frame.study) == labels
    assert isinstance(frame.index, pd.RangeIndex)


def test_covariates_and_missing_values():
    frame = pd.DataFrame(COUNTS).assign(
        events=pd.array([1, None, 4], dtype="Int64"),
        risk=pd.Categorical(["high", "mid", "low"], ["low", "mid", "high"]),
        year=["2001", "unknown", "2003"],
        blind=[True, False, False],
    )
    table = check(frame, "proportions")
    assert table.covariates == ("risk", "year", "blind")
    assert list(table.frame.risk.cat.categories) == ["low", "high"]
    assert list(table.frame.year) == [2001, 2003]
    assert list(table.frame.blind) == ["True", "False"]


def test_input_is_untouched_and_its_notes_are_kept():
    frame = pd.DataFrame({"tp": [1.0], "fn": [2.0], "fp": [np.nan], "tn": [np.nan]})
    frame.attrs = {"notes": ["Earlier."], "source": "mine.csv"}
    before = frame.copy()
    table = check(frame, "accuracy")
    table.frame.loc[0, "tp"] = 99
    assert_frame_equal(frame, before)
    assert frame.attrs["notes"] == ["Earlier."]
    assert (table.notes[0], table.source) == ("Earlier.", "mine.csv")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        ("studies.csv", "must be a pandas DataFrame"),
        (pd.DataFrame(), "No known columns"),
        (pd.DataFrame({"events": [], "total": []}), "no studies"),
        (pd.DataFrame({"events": [1], "total": [np.inf]}), r"\(row 1\).* infinite"),
        (pd.DataFrame({"events": [True], "total": [2]}), "'True' is not a number"),
        (pd.DataFrame({"events": [1] * 20_001, "total": 2}), "more than 20,000"),
    ],
)
def test_refusals(frame, message):
    with pytest.raises(InputError, match=message):
        check(frame, "proportions")


@given(
    rows=st.lists(
        st.tuples(st.text("ab é,;|\"'", max_size=6), st.integers(0, 10**7), st.integers(1, 10**7)),
        min_size=1,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t|"),
    thousands=st.sampled_from(["", " ", "'"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    order=st.permutations(range(3)),
)
def test_saved_tables_come_back_the_same(read_text, rows, separator, thousands, encoding, order):
    rows = [[f"S{label}{i}", events, events + rest] for i, (label, events, rest) in enumerate(rows)]
    typed = [[label, *(f"{n:,}".replace(",", thousands) for n in ns)] for label, *ns in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [row[at] for at in order] for row in [["Study", "Events", "Total"], *typed]
    )
    assert read_text(text.getvalue().encode(encoding)).to_numpy().tolist() == rows
