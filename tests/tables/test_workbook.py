"""Workbooks. They are read under the name studies.csv, since the content decides."""

import datetime
import io
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.chart import BarChart

from metalib import InputError

TABLE = [["study", "events", "total"], ["A", 3, 20], ["B", 5, 1204]]
NOTES = [["Searched in May"], ["tp", "true positives"]]


def book_of(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book, *edits):
    """The workbook's bytes, with text in its XML replaced as another program would write it."""
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited := io.BytesIO(), "w") as target:
        for name in source.namelist():
            content = source.read(name).decode()
            for pattern, replacement in edits:
                content = re.sub(pattern, replacement, content)
            target.writestr(name, content, zipfile.ZIP_DEFLATED)
    return edited.getvalue()


def notes(frame):
    return "\n".join(frame.attrs["notes"])


def test_a_clean_sheet_needs_no_note(read_text):
    book = book_of(Empty=[], Data=[[], *([None, *row] for row in TABLE)])
    frame = read_text(saved(book, (r'dimension ref="[^"]*"', 'dimension ref="A1:B2"')))
    assert frame.to_numpy().tolist() == TABLE[1:]
    assert frame.attrs["notes"] == []
    assert frame.attrs["reading"] == (
        "Read from sheet 'Data' of an xlsx workbook, with the header in row 2."
    )


def test_the_only_sheet_with_a_table_is_chosen(read_text):
    book = book_of(Notes=NOTES, Old=TABLE[:2], Data=TABLE)
    book["Old"].sheet_state = "hidden"
    frame = read_text(saved(book))
    assert len(frame) == 2
    assert re.fullmatch("Sheet 'Data' was read.*not read: 'Notes', 'Old'.", notes(frame))


@pytest.mark.parametrize(("sheet", "studies"), [("b", 2), (2, 2), ("2", 2), ("1", 1), (2019, 1)])
def test_a_sheet_by_name_or_number(read_text, sheet, studies):
    content = saved(book_of(**{"2019": TABLE[:2], "B": TABLE}))
    assert len(read_text(content, sheet=sheet)) == studies


@pytest.mark.parametrize(
    ("sheets", "sheet", "message"),
    [
        ({"A": TABLE, "B": TABLE}, None, "'A', 'B' each hold a table.*It has: 1 'A', 2 'B'"),
        ({"A": NOTES, "B": NOTES}, None, "No visible sheet has known column names"),
        ({"A": TABLE}, 0, "no sheet '0'"),
        ({"A": []}, None, "holds no table"),
        ({"A": [*TABLE, ["C", datetime.date(2020, 5, 3), 9]]}, None, r"'C' \(row 4\).*is a date"),
        ({"A": [*TABLE, ["C", "#DIV/0!", 9]]}, None, "'#DIV/0!' is not a number"),
        ({"A": [*TABLE, ["C", True, 9]]}, None, "'True' is not a number"),
        ({"A": [*TABLE, ["C", 1, "=B4+8"]]}, None, "no saved result: C4. Open the workbook"),
    ],
)
def test_refusals(read_text, sheets, sheet, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(book_of(**sheets)), sheet=sheet)


def test_formulas_give_their_saved_results(read_text):
    book = book_of(Data=[*TABLE, ["C", "=0.07*100", 100]])
    frame = read_text(saved(book, (r"</f><v ?/>|</f><v></v>", "</f><v>7.000000000000001</v>")))
    assert frame.events[2] == 7
    with pytest.raises(InputError, match="no saved result: B4"):
        read_text(saved(book, (r"</f><v ?/>|</f><v></v>", "</f><v>0</v>")))


def test_stored_numbers_are_not_reread_by_the_marks_in_text_cells(read_text):
    rows = [["a_estimate", "a_se", "day"], [1.234, "0,5", datetime.date(2020, 5, 3)]]
    assert read_text(saved(book_of(Data=rows))).iloc[0].tolist() == ["1", 1.234, 0.5, "2020-05-03"]


def test_percent_formats(read_text):
    book = book_of(Data=[["events", "total", "women"], [1, 20, 0.45]])
    book["Data"]["C2"].number_format = "0%"
    frame = read_text(saved(book))
    assert frame.women[0] == 0.45
    assert "45% as 0.45 in 'women'" in notes(frame)
    book["Data"]["A2"].number_format = "0.0%"
    with pytest.raises(InputError, match="it shows 100%"):
        read_text(saved(book))


def test_merged_cells(read_text):
    book = book_of(
        Data=[
            ["Study", "Pain", None, "Sleep", None, "Site"],
            [None, "Estimate", "SE", "Estimate", "SE"],
            ["A", 1, 0.1, 2, 0.2, "north"],
            ["B", 3, 0.3, "NR"],
        ]
    )
    for cells in ("A1:A2", "B1:C1", "D1:E1", "F1:F2", "F3:F4", "D4:E4"):
        book["Data"].merge_cells(cells)
    frame = read_text(saved(book))
    assert list(frame)[1:] == ["Pain_estimate", "Pain_se", "Sleep_estimate", "Sleep_se", "Site"]
    assert frame.fillna(0).iloc[1].tolist() == ["B", 3, 0.3, 0, 0, "north"]
    assert "joined from rows 1 and 2" in notes(frame)
    assert "same value in each row: F3:F4." in notes(frame)
    book["Data"].merge_cells("B3:C3")
    with pytest.raises(InputError, match="Cells B3:C3 are merged"):
        read_text(saved(book))


def test_hidden_rows_and_columns_are_read_and_noted(read_text):
    book = book_of(Data=TABLE)
    book["Data"].row_dimensions[3].hidden = book["Data"].column_dimensions["B"].hidden = True
    frame = read_text(saved(book))
    assert len(frame) == 2
    assert "rows were read like the others: 3." in notes(frame)
    assert "columns were read like the others: 'events'." in notes(frame)


def test_the_unpacked_size_is_checked_before_parsing(read_text):
    with (
        zipfile.ZipFile(
            content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as book,
        book.open("xl/worksheets/sheet1.xml", "w") as sheet,
    ):
        for _ in range(201):
            sheet.write(bytes(2**20))
    with pytest.raises(InputError, match="unpacks to more than 200 MB"):
        read_text(content.getvalue())


def test_a_chart_sheet_counts_as_a_tab(read_text):
    book = book_of(A=TABLE[:2], B=TABLE)
    book.create_chartsheet("Plot", 0).add_chart(BarChart())
    assert len(read_text(saved(book), sheet=2)) == 1
    with pytest.raises(InputError, match=r"'Plot' is a chart.*1 'Plot', 2 'A', 3 'B'"):
        read_text(saved(book), sheet=1)


def test_escaped_line_breaks_are_decoded(read_text):
    rows = [["study", "events_x000D_\n", "total"], ["Li_x000D_\n2001", "3_x000D_", 20]]
    assert read_text(saved(book_of(Data=rows))).iloc[0].tolist() == ["Li\n2001", 3, 20]


def test_a_strict_workbook_is_named(read_text):
    strict = ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml")
    with pytest.raises(InputError, match="Strict Open XML workbook"):
        read_text(saved(book_of(Data=TABLE), strict))


def test_xls(read_text):
    """xlwt wrote these made-up studies from cell B2 of the second sheet, with `site` merged."""
    content = Path(__file__).with_name("synthetic.xls").read_bytes()
    frame = read_text(content)
    assert frame.to_numpy().tolist() == [
        ["Å", 3, 20, "north", "2020-05-03"],
        ["B", 5, 1204, "north", "2020-05-03"],
    ]
    assert "'Data' of an xls workbook, with the header in row 2" in frame.attrs["reading"]
    with pytest.raises(InputError, match="damaged workbook"):
        read_text(content[:2000])


def ods(*rows):
    """Each row is its attributes and its cells, and a cell is a value or its own XML."""

    def cell(value):
        if isinstance(value, int):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        text = f'<table:table-cell office:value-type="string" office:string-value="{value}"/>'
        return value if value.startswith("<") else text

    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table"))
    body = "".join(
        f"<table:table-row {a}>{''.join(map(cell, c))}</table:table-row>" for a, c in rows
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="Data">{body}'
            "</table:table></office:document-content>",
        )
    return content.getvalue()


def test_ods_with_merged_cells_and_a_hidden_row(read_text):
    blank = ["<table:table-cell/>"]
    north = (
        '<table:table-cell table:number-rows-spanned="2" office:value-type="string" '
        'office:string-value="north"/>'
    )
    content = ods(
        ('table:number-rows-repeated="2"', blank),
        ("", [*TABLE[0], "site"]),
        ("", [*TABLE[1], north]),
        ('table:visibility="filter"', [*TABLE[2], "<table:covered-table-cell/>"]),
        ('table:number-rows-repeated="1048571"', blank),
    )
    frame = read_text(content)
    assert frame.to_numpy().tolist() == [[*row, "north"] for row in TABLE[1:]]
    for words in ("is read as blank", "in each row: D4:D5.", "like the others: 5."):
        assert words in notes(frame)


def test_an_ods_sheet_filled_to_its_end_is_refused_before_it_is_loaded(read_text):
    with pytest.raises(InputError, match="span more than 5,000,000 cells"):
        read_text(ods(('table:number-rows-repeated="1048576"', [1] * 6)))


@pytest.mark.parametrize("form", ["xls", "ods"])
def test_percent_formats_and_hidden_cells_in_other_workbooks(read_text, form):
    """LibreOffice saved these made-up studies, with column B and row 3 hidden."""
    frame = read_text(Path(__file__).with_name(f"percentages.{form}").read_bytes())
    assert frame.events.tolist() == [300, 2000, 157]
    assert "rows were read like the others: 3." in notes(frame)
    assert "columns were read like the others: 'N'." in notes(frame)


def test_a_fraction_among_percent_formats_is_refused(read_text):
    book = book_of(Data=[["N", "Prevalence"], [2000, 0.15], [40000, 0.05]])
    book["Data"]["B2"].number_format = "0%"
    with pytest.raises(InputError, match=r"0\.05 is among percentages"):
        read_text(saved(book))
