"""Markdown into HTML, with MathML for its maths and links for `@fig:NAME` and `@tab:NAME`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from markdown_it import MarkdownIt
from markdown_it.rules_inline import StateInline
from markdown_it.token import Token
from markupsafe import Markup
from math_core import LatexError, LatexToMathML
from mdit_py_plugins.dollarmath import dollarmath_plugin

from metalib.base.errors import FitError
from metalib.publishing.blocks import NAME_PATTERN

_REFERENCE = re.compile(rf"@(fig|tab):({NAME_PATTERN})")
# Browsers would break a line between a formula and the bracket or comma that touches it.
_INLINE_MATHS = re.compile(r"([(\[“‘]*)(<math>.*?</math>)([-,.;:!?)\]”’%]*)", re.DOTALL)
_PRIME = re.compile(r"<mo(?=[^<>]*>[′″‴]</mo>)")
_LONG_FORMULA_SYMBOLS = 20


@dataclass(frozen=True)
class Heading:
    """An entry of the contents list."""

    level: int
    anchor: str
    html: Markup


class Prose:
    """Sets the Markdown of one page, and collects its headings.

    `labels` maps anchors to what a reference shows. Without it, as in JupyterLab where nothing is
    numbered yet, a reference shows the name.

    >>> print(Prose({"fig-forest": "Figure 2"}).inline("See @fig:forest."))
    See <a href="#fig-forest">Figure 2</a>.
    """

    def __init__(self, labels: Mapping[str, str] | None = None) -> None:
        self.headings: list[Heading] = []
        self._labels = labels
        self._latex = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)
        # Images are off because they would be fetched from outside the page.
        parser = MarkdownIt("commonmark", {"html": False, "typographer": True})
        parser.enable(["table", "smartquotes"]).disable("image")
        parser.use(dollarmath_plugin, allow_labels=False, double_inline=True)
        parser.inline.ruler.push("reference", self._parse_reference)
        rules: Any = parser.renderer.rules  # type: ignore[attr-defined]
        rules["math_inline"] = rules["math_inline_double"] = rules["math_block"] = self._maths
        rules["table_open"] = lambda *_: '<div class="scroll ruled"><table>\n'
        rules["table_close"] = lambda *_: "</table></div>\n"
        self._parser = parser

    def block(self, markdown: str) -> Markup:
        """Set paragraphs, lists and headings."""
        tokens = self._parser.parse(markdown)
        for position, token in enumerate(tokens):
            if token.type == "heading_open":
                heading = self.add_heading(int(token.tag[1]), tokens[position + 1].content)
                token.attrSet("id", heading.anchor)
        return _bind_punctuation(self._parser.renderer.render(tokens, self._parser.options, {}))

    def inline(self, markdown: str) -> Markup:
        """Set a caption or title."""
        return _bind_punctuation(self._parser.renderInline(markdown))

    def add_heading(self, level: int, markdown: str) -> Heading:
        """Enter a heading in the contents, under an anchor that nothing else has."""
        slug = "-".join(re.findall(r"[^\W_]+", markdown.lower())) or "section"
        taken = {heading.anchor for heading in self.headings} | set(self._labels or ())
        anchor, repeat = slug, 1
        while anchor in taken:
            repeat += 1
            anchor = f"{slug}-{repeat}"
        # The entry is itself a link, and links cannot nest.
        html = Markup(re.sub(r"</?a\b[^>]*>", "", self.inline(markdown)))
        self.headings.append(Heading(level, anchor, html))
        return self.headings[-1]

    def _maths(self, tokens: Sequence[Token], position: int, *_: object) -> str:
        latex = tokens[position].content.strip()
        display = tokens[position].type != "math_inline"
        try:
            mathml = self._latex.convert_with_global_state(latex, displaystyle=display)
        except LatexError as error:
            raise FitError(f"invalid LaTeX in ${latex}$: {error}") from None
        mathml = _PRIME.sub('<mo class="prime"', mathml)
        return f'<span class="equation">{mathml}</span>' if display else mathml

    def _parse_reference(self, state: StateInline, silent: bool) -> bool:
        match = _REFERENCE.match(state.src, state.pos, state.posMax)
        if match is None:
            return False
        if not silent:
            state.push("html_inline", "", 0).content = self._link(*match.groups())
        state.pos = match.end()
        return True

    def _link(self, prefix: str, name: str) -> str:
        if self._labels is None:
            return f"{'Figure' if prefix == 'fig' else 'Table'} “{name}”"
        anchor = f"{prefix}-{name}"
        if anchor not in self._labels:
            known = ", ".join("@" + label.replace("-", ":", 1) for label in self._labels)
            raise FitError(f"@{prefix}:{name} refers to nothing. The page has: {known or 'none'}.")
        return f'<a href="#{anchor}">{escape(self._labels[anchor])}</a>'


def headings_in(markdown: str) -> list[tuple[int, str]]:
    """Return the level and the source of each heading.

    >>> headings_in("## The data")
    [(2, 'The data')]
    """
    tokens = _outline(markdown)
    return [
        (int(token.tag[1]), tokens[position + 1].content)
        for position, token in enumerate(tokens)
        if token.type == "heading_open"
    ]


def split_opening(markdown: str, tag: str) -> tuple[str, str]:
    r"""Take the first element off Markdown if it has this HTML tag. Return its text and the rest.

    >>> split_opening("# Title\nMore.", "h1")
    ('Title', 'More.')
    >>> split_opening("More.", "h1")
    ('', 'More.')
    """
    tokens = _outline(markdown)
    if not tokens or tokens[0].tag != tag or tokens[0].map is None:
        return "", markdown
    return tokens[1].content, "\n".join(markdown.split("\n")[tokens[0].map[1] :])


def split_labelled_list(markdown: str) -> tuple[list[str], str]:
    r"""Take an opening list off Markdown if each item starts with a bold label and a colon.

    >>> split_labelled_list("- **Paper:** Ours\n\nMore.")
    (['**Paper:** Ours'], 'More.')
    """
    tokens = _outline(markdown)
    if not tokens or tokens[0].tag != "ul" or tokens[0].map is None:
        return [], markdown
    end = tokens[0].map[1]
    items = [t.content for t in tokens if t.type == "inline" and t.map and t.map[0] < end]
    if not all(re.match(r"\*\*[^*]+:\*\*", item) for item in items):
        return [], markdown
    return items, "\n".join(markdown.split("\n")[end:])


def _outline(markdown: str) -> list[Token]:
    return MarkdownIt("commonmark", {"html": False}).use(dollarmath_plugin).parse(markdown)


def _bind_punctuation(html: str) -> Markup:
    def wrap(match: re.Match[str]) -> str:
        long = len(re.findall(r"<m[ion]\b|<mtext", match[2])) > _LONG_FORMULA_SYMBOLS
        return f'<span class="maths{" long" if long else ""}">{match[0]}</span>'

    return Markup(_INLINE_MATHS.sub(wrap, html))
