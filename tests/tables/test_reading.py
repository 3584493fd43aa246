"""Files as people save them."""

import re

import pytest

from metalib import InputError
from metalib.tables import load, proportions_of, read

PLAIN = "study,events,total\nMüller,3,20\nØrn,5,1204\n"
ROWS = [["Müller", 3, 20], ["Ørn", 5, 1204]]


def notes(frame):
    return "\n".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        PLAIN.encode("utf-32"),
        *(PLAIN.replace(",", separator) for separator in (";", "\t", "|", " , ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n,,\n")),
        "sep=:\n" + PLAIN.replace(",", ":"),
        PLAIN.replace("total", "total,"),
        PLAIN.replace(",", " "),
        "  study  events  total \n Müller       3     20\n    Ørn       5   1204\n",
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("1204", "1.204E+03").replace("20\n", "２０.0\n") + "\x1a",
        ' TOTAL ,"Study",Events (n)\n20,Müller,3\n1204,Ørn,5',
        "| study | events | total |\n|---|---|---|\n| Müller | 3 | 20 |\n| Ørn | 5 | 1204 |\n",
    ],
)
def test_harmless_differences_need_no_note(read_text, content):
    frame = read_text(content)
    assert frame.to_numpy().tolist() == ROWS
    assert frame.attrs.pop("reading").startswith("Read as UTF-")
    assert frame.attrs.pop("account").endswith("every column was used.")
    assert frame.attrs == {"kind": "proportions", "source": "studies.csv", "notes": []}


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (PLAIN.encode("cp1252"), "Windows-1252"),
        ("Table 1; events, by study\n\n" + PLAIN, "above the header"),
        (PLAIN + "Source: our search\n", "Line 4 ('Source: our search') holds only text"),
        (PLAIN + "Source: our search,,\n", "'Source: our search' lacks"),
        (PLAIN.replace("total\n", "total\n,n,people\n"), "read as units"),
        (
            PLAIN.replace("study,events,total", "Study ID,Cases,N"),
            "'Cases' as events; 'N' as total",
        ),
        (PLAIN.replace("study", ""), "first column has no name"),
        (PLAIN + "Total,8,1224\n", "'Total' is a total"),
        (PLAIN + "Total (95% CI),,1224\n", "is a total"),
        (PLAIN + "Overall,,\n", "has no numbers"),
        (PLAIN + ",8,1224\n", "'Row 3' is a total"),
        (PLAIN.replace("total\n", "total\nAll studies,8,1224\n"), "is a total"),
        (PLAIN.replace("20\n", "20\nSubtotal,3,20\n") + "Subtotal,5,1204\nSum,8,1224", "'Sum' is"),
        (PLAIN + "C,NR,40\nD,–,–\n", "not reported: 'NR', '–' in 'events'; '–' in"),
    ],
)
def test_what_is_interpreted_or_left_out_is_noted(read_text, content, note):
    frame = read_text(content)
    assert frame.to_numpy().tolist() == ROWS
    assert note in notes(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        ("study,events,total\n", "no studies"),
        ("some words\nand more\n", "No columns were found"),
        ("study events total\nLi 2001 1 2\n", "quotes around any that holds a space"),
        ("study events total site\nA 1 2 x\nB 2 x\n", "Line 3 ('B') has 3 cells"),
        (PLAIN + "C,03-May,9\n", "'03-May' is a date"),
        (
            ",CT,,,MRI,\nstudy,events,n,study,events,n\nA,1,2,B,3,4",
            "'study' appears more than once",
        ),
        ("a,b\n1,2\n", "The columns found are 'a', 'b'"),
        ("study,Ill,total\nA,10,20\n", "no column 'events'"),
        ("study,events,Events,total\nA,1,2,3\n", "'events', 'Events' could each be events"),
        ("study,cases,deaths,n\nA,1,2,3\n", "'cases', 'deaths' could each be events"),
        ("study,study,events,total\nA,B,1,2\n", "'study' appears more than once"),
        (b"PK\x03\x04rest", "a damaged workbook, one with a password, or another kind"),
        (b"\xd0\xcf\x11\xe0rest", "Save the table as CSV"),
        ('<?xml version="1.0"?>\n<COCHRANE_REVIEW>a;b', "a RevMan review (rm5)"),
        ("<html><table><tr><td>a,b", "an XML file or a web page"),
        (b"<stata_dta><header>", "a Stata file"),
        (b"\x89PNG\r\n\x1a\n\x00", "not a text file: line 2 holds the control character U+001A"),
        (PLAIN.encode("utf-16")[:-1], "damaged"),
        ("X,1,2\n" + PLAIN, "Line 1 holds numbers but is above the header"),
        (PLAIN + "C,5,1,204\n", "Line 4 ('C') has 4 cells but the header has 3"),
        (PLAIN + "C;5;12\n", "Line 4 ('C;5;12') has 1 cells"),
        ("study,events,total,year\nA,1,9,2001\nB,9,2002\n", "Line 3 ('B') has 3 cells"),
        ("study,events,total,dose\nA,1,9,\nB,1,2,400,\n", "Line 3 ('B') has 5 cells"),
        ('study,events,total,arm\nA,1,9,"\nB,2,9,"\nC,3,9,x\n', "Line 2 ('A') opens a quotation"),
        (PLAIN + "Total,9,1224\n", "'Total' (line 4), label: it reads like a summary"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read_text, content, message):
    with pytest.raises(InputError, match=f"(?s)studies.csv.*{re.escape(message)}"):
        read_text(content)


def test_limits(read_text):
    assert len(read_text("events,total\n" + "1,2\n" * 20_000)) == 20_000
    for content, message in [
        ("events,total\n" + "1,2\n" * 20_001, "more than 20,000 studies"),
        (b"x" * (20 * 2**20 + 1), "larger than 20 MB"),
        ("events,total" + ",x" * 999, "more than 1,000 columns"),
        (PLAIN + '"' + "x" * 200_000, "far too long"),
    ]:
        with pytest.raises(InputError, match=message):
            read_text(content)


def test_paths_that_cannot_be_read(tmp_path):
    for path, message in [
        (tmp_path / "none.csv", "no file at"),
        (tmp_path, "a folder"),
        (tmp_path / ("x" * 300), "cannot be opened"),
        (3, "not int"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path)


def test_problems_come_together_in_line_order_and_capped(read_text):
    with pytest.raises(InputError) as error:
        read_text("study,events,total\n\nA,9,2\nB,1\n" + "C,x,4\n" * 110)
    lines = str(error.value).splitlines()
    assert lines[0] == "Cannot use studies.csv. It has 112 problems:"
    assert lines[1].startswith("- Study 'A' (line 3), column 'events': 9 events exceed")
    assert lines[2].startswith("- Line 4 ('B')")
    assert lines[101:] == ["- and 12 more."]


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1251", "Иванов"), ("shift_jis", "ポール"), ("cp1250", "Dvořák")]
)
def test_a_named_encoding(read_text, encoding, label):
    frame = read_text(f"study;events;n\n{label};1;9".encode(encoding), encoding=encoding)
    assert list(frame.study) == [label]
    assert frame.attrs["reading"] == (
        f"Read as {encoding} text separated by semicolons, with the header on line 1."
    )


def test_a_byte_order_mark_wins_over_a_named_encoding(read_text):
    frame = read_text(PLAIN.encode("utf-8-sig"), encoding="cp1251")
    assert frame.to_numpy().tolist() == ROWS
    assert "cp1251 was not used" in notes(frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "no encoding 'klingon'"),
        ({"encoding": "base64"}, "no encoding 'base64'"),
        ({"encoding": "ascii"}, "It is not ascii text"),
        ({"sheet": 1}, "has no sheets"),
    ],
)
def test_options_that_do_not_fit(read_text, options, message):
    with pytest.raises(InputError, match=message):
        read_text(PLAIN, **options)


def test_the_description_survives_checking_and_splitting():
    frame = load("pet")
    assert proportions_of(frame)["sensitivity"].attrs["reading"] == frame.attrs["reading"]


def test_one_stray_byte_does_not_spoil_other_labels(read_text):
    frame = read_text(PLAIN.encode() + b"L\xe9a,1,9\n")
    assert list(frame.study) == ["Müller", "Ørn", "L\ufffda"]
    assert "unreadable" in notes(frame)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ('study,events,n\n002,1,9\nNA,2,9\n1.50,1,9\n"A, B",1,9', ["002", "NA", "1.50", "A, B"]),
        ("events,total\n1,9\n2,9", ["1", "2"]),
        ("study    events  n\nLi 2001  1       9\nWu 2002  2       9", ["Li 2001", "Wu 2002"]),
        ('"study" "events" "n"\n"1" "Li 2001" 1 9\n"2" "Wu" 2 9', ["Li 2001", "Wu"]),
        ("author,year,events,n\nLi,2001,1,9\nLi 2002,2002,2,9", ["Li 2001", "Li 2002"]),
        ("study,events,n\nA,1,9\nA,2,9\nA (2),1,9\n,1,9", ["A", "A (3)", "A (2)", "Row 4"]),
        ("study,events,n\nA,1,9\nTOTAL (2015),2,9", ["A", "TOTAL (2015)"]),
        ("who,events,n\nA,1,9\nB,2,9\nTotal,3,18", ["1", "2"]),
    ],
)
def test_labels(read_text, text, labels):
    assert list(read_text(text).study) == labels


def test_a_blank_label_column_is_noted(read_text):
    assert "'study' is blank" in notes(
        read_text("study,cutoff,tp,fn,fp,tn\n,1,9,1,5,5\n,2,7,3,2,8")
    )


def test_a_sum_under_another_name_is_kept_and_pointed_out(read_text):
    frame = read_text(PLAIN + "C,1,6\nYhteensä,9,1230\n")
    assert len(frame) == 4
    assert "'Yhteensä' equals the sum" in notes(frame)


def test_covariates(read_text):
    frame = read_text(
        "study,events,total,n,dose,dose,,sign,area\n"
        "A,1,9,12,1.5,1,x,+,Asia\nB,2,9,15,NR,2,y,-,asia\nC,2,9,11,2,3,z,+,NR\nD,2,9,11,2,<4\n"
    )
    assert list(frame)[3:] == ["n", "dose", "dose_2", "column_7", "sign", "area"]
    assert list(frame.total) == [9] * 4
    assert list(frame.dose.fillna(0)) == [1.5, 0, 2, 2]
    assert list(frame.dose_2) == ["1", "2", "3", "<4"]
    assert list(frame.sign[:3]) == ["+", "-", "+"]
    assert list(frame.area.isna()) == [False, False, True, True]
    for note in ("'n' is only a covariate", "holds '<4'", "'Asia', 'asia'", "ends early"):
        assert note in notes(frame)


def test_european_excel_file(hard):
    frame = read(hard / "accuracy_excel_europe.csv")
    assert frame.to_numpy().tolist() == [
        ["Étude Ä 2011", 18, 4, 3, 31],
        ["Ø-group 2014", 40, 15, 9, 77],
        ["Cohort <b>C</b> $5 to $10", 33, 6, 5, 1204],
        ["=D 2019", 55, 30, 4, 140],
        ["E 2020", 21, 3, 7, 26],
    ]
    assert "'Total' is a total" in notes(frame)


@pytest.mark.parametrize(
    ("name", "kind", "studies"),
    [
        ("anti_ccp", "accuracy", 37),
        ("audit_c", "accuracy", 14),
        ("dementia", "accuracy", 14),
        ("iqcode_metadta", "accuracy", 13),
        ("duchenne", "proportions", 26),
        ("cd4", "outcomes", 15),
    ],
)
def test_other_peoples_files(outside, name, kind, studies):
    frame = read(outside / f"{name}.csv")
    assert (frame.attrs["kind"], len(frame)) == (kind, studies)


def test_load():
    assert load("pet").iloc[0].tolist() == ["15", 33, 6, 5, 35]
    assert load("hypertension").attrs["kind"] == "outcomes"
    with pytest.raises(InputError, match=r"no bundled table 'pets'.*pet, telomerase"):
        load("pets")
