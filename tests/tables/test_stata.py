"""Stata files."""

import io
import struct

import numpy as np
import pandas as pd
import pytest

from metalib import InputError

STUDIES = pd.DataFrame(
    {"study": ["Müller", "B"], "events": [3, 5], "total": [20, 999], "site": [2, 1]}
)


def saved(frame, **options):
    frame.to_stata(content := io.BytesIO(), write_index=False, **options)
    return content.getvalue()


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_each_format(read_text, version):
    frame = read_text(saved(STUDIES, version=version))
    assert frame.to_numpy().tolist() == STUDIES.to_numpy().tolist()
    assert frame.attrs["reading"].startswith(f"Read as a Stata file (format {version})")
    assert len(frame.attrs["notes"]) == (version < 118)


def test_value_labels(read_text):
    labels = {"site": {1: "south", 2: "north"}, "total": {999: "not reported"}}
    frame = read_text(saved(STUDIES, version=118, value_labels=labels))
    assert frame.to_numpy().tolist() == [["Müller", 3, 20, "north"]]
    assert "in place of their codes in 'total', 'site'" in frame.attrs["notes"][0]
    assert "'B' lacks its events or its total" in frame.attrs["notes"][-1]


def test_two_codes_may_share_a_label(read_text):
    frame = read_text(saved(STUDIES, value_labels={"site": {1: "x", 2: "x"}}))
    assert list(frame.site) == ["x", "x"]


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_file_that_holds_utf8(read_text, version):
    content = saved(
        STUDIES.assign(study=["Müller".encode().decode("latin-1"), "B"]), version=version
    )
    frame = read_text(content)
    assert (frame.study[0], frame.attrs["notes"]) == ("Müller", [])


def test_missing_codes_and_single_precision(read_text):
    table = pd.DataFrame({"a_estimate": np.float32([0.3136, 1]), "a_se": 1, "dose": [5, 123456]})
    point_a = struct.pack("<i", 2147483622)
    frame = read_text(saved(table).replace(struct.pack("<i", 123456), point_a))
    assert frame.a_estimate[0] == 0.3136
    assert list(frame.dose.isna()) == [False, True]
    assert frame.attrs["notes"][0] == "Read as not reported: '.a' in 'dose'."


def test_the_code_page_of_an_old_file(read_text):
    content = saved(STUDIES).replace("Müller".encode("latin-1"), "Иванов".encode("cp1251"))
    assert read_text(content, encoding="cp1251").study[0] == "Иванов"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(STUDIES)[:300], "is damaged"),
        (saved(STUDIES.iloc[:0, 1:]), "no studies"),
        (saved(pd.DataFrame({"events": [1] * 20_001, "total": 2})), "more than 20,000"),
    ],
    ids=["cut short", "empty", "long"],
)
def test_refusals(read_text, content, message):
    with pytest.raises(InputError, match=message):
        read_text(content)


def test_a_year_stays_a_number_and_a_day_stays_a_date(read_text):
    days = pd.to_datetime(["2001-01-01", None])
    content = saved(STUDIES.assign(year=days, day=days), convert_dates={"year": "ty", "day": "td"})
    frame = read_text(content)
    assert frame.year.fillna(0).tolist() == [2001, 0]
    assert frame.day[0] == "2001-01-01"
