"""An article as a Word file, set in Word's own styles so that a journal's template can take over.

The manuscript's methods and results come first and the references last. Prose goes through the
page's own typesetter, so the two cannot differ.
"""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence

import docx
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml.ns import qn
from docx.shared import Emu, Mm, Pt, RGBColor
from docx.text.paragraph import Paragraph
from lxml import html

from metalib.publishing.article import Article
from metalib.publishing.blocks import Block
from metalib.publishing.figures import WORD_FOLDER
from metalib.publishing.files import for_xml
from metalib.publishing.office import without_dates
from metalib.publishing.prose import Prose
from metalib.publishing.word_parts import add_field, add_table, add_text

TEXT_WIDTH, _TALLEST_PICTURE = Mm(170), Mm(220)
_FONT = "Arial"
_SIZES = {"Title": 18, "Subtitle": 11, "Heading 1": 13, "Heading 2": 11, "Heading 3": 10}
_SIZES |= {"Normal": 10, "Caption": 9}
# A longer table would fill dozens of pages.
_MOST_TABLE_ROWS = 1000
_PLACE = {"manuscript": 0, "references": 2}


def word_file(article: Article, exported: Mapping[str, bytes]) -> bytes:
    """The same inputs give the same bytes. `exported` has the figures' files, by their paths.

    >>> word_file(Article("Rates", "", "", [], [], {}, None), {})[:2]
    b'PK'
    """
    writer = _Writer(Prose(article.labels), exported)
    writer.paragraph(article.title, "Title")
    writer.document.core_properties.title = writer.document.paragraphs[0].text[:255]
    if article.standfirst:
        writer.paragraph(article.standfirst, "Subtitle")
    if article.summary:
        writer.paragraph(article.summary_heading, "Heading 1")
    body = sorted(article.body, key=lambda block: _PLACE.get(block["kind"], 1))
    for block in [*article.summary, *body]:
        writer.add(block)
    _drop_empty_sections(writer.document)
    buffer = io.BytesIO()
    writer.document.save(buffer)
    return without_dates(buffer.getvalue())


class _Writer:
    def __init__(self, prose: Prose, exported: Mapping[str, bytes]) -> None:
        self.document, self._prose, self._exported = _blank_document(), prose, exported

    def add(self, block: Block) -> None:
        """Code, printed output and advice on running metalib are no part of a manuscript."""
        match block["kind"]:
            case "prose":
                self._markdown(block["markdown"])
            case "manuscript":
                for heading, paragraphs in block["sections"]:
                    self._markdown("\n\n".join([f"## {heading}", *paragraphs]))
            case "references":
                self.paragraph("References", "Heading 1")
                for reference in block["references"]:
                    self.paragraph(reference, "Bibliography")
            case "notes":
                for line in block["lines"][block.get("routine", 0) :]:
                    self.document.add_paragraph(for_xml(f"Note: {line}"), "Note")
            case "figure":
                self._figure(block)
            case "table" if block.get("rows", 0) > _MOST_TABLE_ROWS:
                self._caption(block)
                self.paragraph(f"Its {block['rows']:,} rows are in the workbook.", "Note")
            case "table":
                self._caption(block).paragraph_format.keep_with_next = True
                self._tables(block["html"], block["note"])
            case "result":
                self._tables(block["html"])
            case "image" if block["source"].startswith(("data:image/png", "data:image/jpeg")):
                self._picture(base64.b64decode(block["source"].split(",")[1]), block["alt"])

    def paragraph(self, markdown: str, style: str) -> Paragraph:
        paragraph = self.document.add_paragraph(style=style)
        add_text(paragraph, _parsed(self._prose.inline(markdown)))
        return paragraph

    def _markdown(self, markdown: str, style: str = "Normal") -> None:
        for element, own_style in _paragraphs(_parsed(self._prose.block(markdown)), style):
            if element.tag == "table":
                add_table(self.document, element, TEXT_WIDTH)
            else:
                add_text(self.document.add_paragraph(style=own_style), element)

    def _caption(self, block: Block) -> Paragraph:
        """Its number is a field, which Word renews when captions are moved."""
        kind, number = block["label"].split()
        paragraph = self.document.add_paragraph(style="Caption")
        paragraph.add_run(f"{kind} ", "Strong")
        add_field(paragraph, rf"SEQ {kind} \* ARABIC", number, "Strong")
        paragraph.add_run(". ", "Strong")
        add_text(paragraph, _parsed(self._prose.inline(block["caption"])))
        return paragraph

    def _figure(self, block: Block) -> None:
        for number in range(1, 2 + len(block.get("continued", ()))):
            self._picture(
                self._exported[f"{WORD_FOLDER}/{block['name']}.{number}.png"], block["alt"]
            )
            if number == 1:
                self._caption(block)
            else:
                self.paragraph(f"**{block['label']}**, continued.", "Caption")

    def _picture(self, image: bytes, alt: str) -> None:
        paragraph = self.document.add_paragraph()
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        paragraph.paragraph_format.keep_with_next = True
        picture = paragraph.add_run().add_picture(io.BytesIO(image))
        scale = min(1, TEXT_WIDTH / picture.width, _TALLEST_PICTURE / picture.height)
        picture.width, picture.height = (
            Emu(int(scale * length)) for length in (picture.width, picture.height)
        )
        picture._inline.docPr.set("descr", for_xml(alt))

    def _tables(self, source: str, note: str = "") -> None:
        for table in _parsed(source).iter("table"):
            add_table(self.document, table, TEXT_WIDTH, keep_with_note=bool(note))
            # Word joins tables that no paragraph keeps apart.
            self._markdown(note or "&nbsp;", "Note")


def _parsed(source: str) -> html.HtmlElement:
    return html.fragment_fromstring(for_xml(str(source)), create_parent=True)


def _paragraphs(
    elements: Sequence[html.HtmlElement], style: str
) -> Iterator[tuple[html.HtmlElement, str]]:
    """Each paragraph or table within some elements, with its style."""
    within = {"blockquote": "Quote", "ul": "List Bullet", "ol": "List Number"}
    for element in elements:
        if element.tag in within or element.tag == "div" or element.find("p") is not None:
            yield from _paragraphs(element, within.get(element.tag, style))
        elif element.tag in ("h1", "h2", "h3", "h4", "h5", "h6"):
            yield element, f"Heading {max(int(element.tag[1]) - 1, 1)}"
        elif element.tag != "hr":
            yield element, style


def _drop_empty_sections(document: Document) -> None:
    """A heading may have stood over advice alone."""
    following = 1
    for item in reversed(list(document.iter_inner_content())):
        name = item.style.name if item.style else ""
        level = int(name[-1]) if name.startswith("Heading") else 10
        if level < 10 and following <= level:
            item._element.getparent().remove(item._element)
        else:
            following = level


def _blank_document() -> Document:
    """A4, black on white, with numbered pages."""
    document = docx.Document()
    section, styles = document.sections[0], document.styles
    section.page_width, section.page_height = Mm(210), Mm(297)
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Mm(20)
    footer = section.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    add_field(footer, "PAGE", "1")
    for name, size in _SIZES.items():
        font = styles[name].font
        # A theme's font would win over a named one.
        for theme in styles[name].element.xpath(".//w:rFonts | .//w:pBdr | .//w:rPr/w:spacing"):
            theme.getparent().remove(theme)
        font.name, font.size, font.color.rgb = _FONT, Pt(size), RGBColor(0, 0, 0)
    styles["Caption"].font.bold = False
    for name, (size, before, after) in {
        "Table Text": (9, 1.5, 1.5),
        "Note": (9, 3, 8),
        "Bibliography": (9, 0, 4),
    }.items():
        style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH, builtin=name == "Bibliography")
        style.base_style, style.font.size = styles["Normal"], Pt(size)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    styles["Caption"].paragraph_format.space_before = Pt(6)
    styles["Bibliography"].paragraph_format.left_indent = Mm(6)
    styles["Bibliography"].paragraph_format.first_line_indent = Mm(-6)
    for setting in document.settings.element.xpath(
        ".//w:compatSetting[@w:name='compatibilityMode']"
    ):
        setting.set(qn("w:val"), "15")
    properties = document.core_properties
    properties.author, properties.comments = "", "Written by metalib"
    return document
