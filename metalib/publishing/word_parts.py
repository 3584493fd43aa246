"""The page's HTML as parts of a Word file: runs of text, fields and tables."""

import re
from collections.abc import Iterator
from itertools import accumulate
from unicodedata import normalize

from docx.document import Document
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.xmlchemy import BaseOxmlElement
from docx.shared import Emu, Length, Pt
from docx.table import _Cell
from docx.text.paragraph import Paragraph
from lxml.html import HtmlElement

_LOOKS = {"strong": "bold", "b": "bold", "em": "italic", "i": "italic", "mi": "italic"}
# How the parts of a formula that follow its base are set.
_SCRIPTS = {
    "msup": ("superscript",),
    "msub": ("subscript",),
    "msubsup": ("subscript", "superscript"),
}
_OPENINGS = {"msqrt": "√(", "mfrac": "(", "br": "\n", "mspace": " "}
_ACCENTS = {"¯": "\N{COMBINING MACRON}", "^": "\N{COMBINING CIRCUMFLEX ACCENT}"}
_SPACED_OPERATORS = set("=<>≤≥≈+−×")
# A long table may break between pages, and a short one moves whole.
_MOST_ROWS_KEPT_TOGETHER = 25
# In points: a digit of 9-point type, and a cell's two margins.
_LETTER, _PADDING = 5.1, 11
_LONG_WORDS = 14


def add_text(paragraph: Paragraph, element: HtmlElement, bold: bool = False) -> None:
    """An element's text with its emphasis. A formula becomes text, with raised and lowered parts.

    >>> import docx, lxml.html
    >>> paragraph = docx.Document().add_paragraph()
    >>> add_text(paragraph, lxml.html.fromstring("<p>A <em>fit</em>.</p>"))
    >>> [(run.text, run.italic) for run in paragraph.runs]
    [('A ', None), ('fit', True), ('.', None)]
    """
    for text, looks in _runs(element, frozenset({"bold"} if bold else ())):
        font = paragraph.add_run(text).font
        for look in sorted(looks):
            setattr(font, look, True)


def add_field(paragraph: Paragraph, instruction: str, shown: str, style: str | None = None) -> None:
    """A value that Word works out, such as a page's number, with what to show until it does."""
    field = _element("fldSimple", instr=instruction)
    field.append(paragraph.add_run(shown, style)._r)
    paragraph._p.append(field)


def add_table(
    document: Document, table: HtmlElement, width: Length, keep_with_note: bool = False
) -> None:
    """A journal's table: three rules, spanning headers that repeat on each page, and no grid."""
    rows = [list(row) for row in table.iter("tr")]
    for cell in table.find_class("number"):
        # An interval stays on one line.
        cell.text = re.sub(r"(?<=\S) to ", "\xa0to\xa0", cell.text or "")
    header = len(table.findall("thead/tr"))
    starts = [list(accumulate(map(_span, row), initial=0)) for row in rows]
    widths, shrink = _column_widths(rows, starts, header, width.pt)
    made = document.add_table(len(rows), len(widths))
    made.autofit = False
    made._tbl.tblPr.insert_element_before(_rules("tblBorders", "top", "bottom"), "w:tblLayout")
    for column, points in zip(made.columns, widths, strict=True):
        column.width = Pt(points)
    style = document.styles["Table Text"].style_id
    for at, (row, made_row) in enumerate(zip(rows, made.rows, strict=True)):
        properties, blank_cells = made_row._tr.get_or_add_trPr(), made_row._tr.tc_lst
        properties.extend(map(_element, ["cantSplit", "tblHeader"][: 1 + (at < header)]))
        is_title = at >= header and len(row) == 1 and len(widths) > 1
        is_short = len(rows) <= _MOST_ROWS_KEPT_TOGETHER
        for source, start in zip(row, starts[at], strict=False):
            cell, span = _Cell(blank_cells[start], made), _span(source)
            for covered in blank_cells[start + 1 : start + span]:
                made_row._tr.remove(covered)
            cell.width, cell._tc.grid_span = Emu(Pt(sum(widths[start : start + span]))), span
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style
            if at < header or is_title or (is_short and (keep_with_note or at < len(rows) - 1)):
                paragraph.paragraph_format.keep_with_next = True
            if at < header and (at == header - 1 or source.text_content()):
                cell._tc.get_or_add_tcPr().append(_rules("tcBorders", "bottom"))
            if at < header:
                cell._tc.get_or_add_tcPr().append(_element("vAlign", val="bottom"))
            if at < header - 1:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            elif "number" in source.classes:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            add_text(paragraph, source, bold=at < header or is_title)
            for run in paragraph.runs if shrink < 1 else ():
                run.font.size = Pt(int(18 * shrink) / 2)


def _column_widths(
    rows: list[list[HtmlElement]], starts: list[list[int]], header: int, room: float
) -> tuple[list[float], float]:
    """In points, and the factor by which the type must shrink for whole words to fit."""
    count = max(row[-1] for row in starts)
    least, wanted = [1] * count, [1] * count
    for at, row in enumerate(rows):
        for cell, start in zip(row, starts[at], strict=False):
            if _span(cell) == 1:
                text = cell.text_content().strip()
                word = min(max(map(len, text.split(" ") or [""])), _LONG_WORDS)
                least[start] = max(least[start], word + (at < header))
                wanted[start] = max(wanted[start], least[start], len(text) * (at >= header))
    letters = (room - count * _PADDING) / _LETTER
    share = min(max((letters - sum(least)) / max(sum(wanted) - sum(least), 1), 0), 1)
    sizes = [low + share * (high - low) for low, high in zip(least, wanted, strict=True)]
    widths = [_PADDING + _LETTER * size for size in sizes]
    shrink = min(max(letters / sum(least), 7 / 9), 1)
    return [width * room / sum(widths) for width in widths], shrink


def _runs(element: HtmlElement, looks: frozenset[str]) -> Iterator[tuple[str, frozenset[str]]]:
    looks |= {_LOOKS[element.tag]} if element.tag in _LOOKS else set()
    text = re.sub(r"[ \n]+", " ", element.text or "")
    if element.tag == "mi":
        # Its letters are Unicode's mathematical italics, which few fonts have.
        text = normalize("NFKC", text)
    if element.tag == "mo" and text in _SPACED_OPERATORS:
        text = f" {text} "
    if element.tag == "mo" and element.getparent().tag == "mover":
        text = _ACCENTS.get(text, text)
    if text := _OPENINGS.get(element.tag, "") + text:
        yield text, looks
    for at, child in enumerate(element):
        if element.tag == "mfrac" and at:
            yield ")/(", looks
        scripts = _SCRIPTS.get(element.tag, ())
        yield from _runs(child, looks | set(scripts[at - 1 : at] if at else ()))
        if child.tail:
            yield re.sub(r"[ \n]+", " ", child.tail), looks
    if element.tag in ("msqrt", "mfrac"):
        yield ")", looks


def _span(cell: HtmlElement) -> int:
    return int(cell.get("colspan", 1))


def _rules(name: str, *sides: str) -> BaseOxmlElement:
    borders = _element(name)
    borders.extend(_element(side, val="single", sz="6", color="000000") for side in sides)
    return borders


def _element(name: str, **attributes: str) -> BaseOxmlElement:
    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})
