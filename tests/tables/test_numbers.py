"""Decimal and thousands marks."""

import pytest

from metalib import InputError


def counts(separator, *totals):
    return f"events{separator}total\n" + "".join(f'1{separator}"{total}"\n' for total in totals)


@pytest.mark.parametrize(
    ("separator", "typed", "values"),
    [
        (",", ["1,204", "12,000"], [1204, 12_000]),
        (";", ["1.204", "12.000"], [1204, 12_000]),
        ("\t", ["1.204", "1.250.000"], [1204, 1_250_000]),
        ("\t", ["1 204", "1\u202f204", "1’204", "12,50,000"], [1204, 1204, 1204, 1_250_000]),
        (",", ["12.000", "1204.000"], [12, 1204]),
    ],
)
def test_counts(read_text, separator, typed, values):
    assert list(read_text(counts(separator, *typed)).total) == values


@pytest.mark.parametrize(
    ("text", "estimate"),
    [
        ("a_estimate;a_se\n1,234;0,5", 1.234),
        ("a_estimate;a_se\n1.234;0,5", 1234),
        ("a_estimate;a_se\n1.234;0.5", 1.234),
        ("a_estimate;a_se;age\n1,234;2;61,5", 1.234),
        ("a_estimate,a_se\n−1.234,2", -1.234),
        ('a_estimate,a_se\n"1,234",0.5', 1234),
        ('a_estimate,a_se\n"1,234","0,5"', 1.234),
        ("a_estimate;a_se\n–1.234,5;2", -1234.5),
        ("a_estimate;a_se\n2,1E-04;2", 0.00021),
    ],
)
def test_the_file_settles_the_decimal_mark(read_text, text, estimate):
    assert read_text(text).a_estimate[0] == estimate


@pytest.mark.parametrize(
    "text",
    [
        "a_estimate;a_se\n1.234;2",
        "a_estimate\ta_se\n1,234\t2",
        'a_estimate,a_se,arms\n"1,234",2,"1,2"',
        "a_estimate;a_se\n1,234;0,5\n1;0.5",
        "events;total;dose\n1;2;1.234",
        counts("\t", "1,234"),
        counts(",", "1.234"),
    ],
)
def test_ambiguous_numbers_are_refused(read_text, text):
    with pytest.raises(InputError, match=r"line 2.* could mean 1\.234 or 1234"):
        read_text(text)


def test_a_decimal_point_elsewhere_does_not_shrink_a_count(read_text):
    with pytest.raises(InputError, match="could mean 12 or 12000"):
        read_text("events;total;version\n1;12.000;3.6\n1;350;3.6")


@pytest.mark.parametrize(
    "cell", ["12²", "12%", "12 (40)", "<5", "1 2", "1_0", "inf", "1e999", "#DIV/0!", "1.2.3", "3/4"]
)
def test_near_numbers_are_refused(read_text, cell):
    with pytest.raises(InputError, match="is not a number"):
        read_text(counts(",", cell))
