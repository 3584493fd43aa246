"""Blocks into HTML, through the templates."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from metalib.publishing import ledger
from metalib.publishing.blocks import Block
from metalib.publishing.prose import Prose


def typeset(block: Block, prose: Prose) -> Markup:
    """Set one block with the macro named after its kind.

    >>> print(typeset({"kind": "prose", "markdown": "*So.*"}, Prose()).strip())
    <p><em>So.</em></p>
    """
    if "parts" in block:
        block = block | {"html": Markup().join(typeset(part, prose) for part in block["parts"])}
    macro = getattr(template("blocks.html").module, block["kind"])
    return Markup(macro(block, prose))


def preview(block: Block) -> str:
    """Set one block for JupyterLab, which has neither the page's styles nor its numbering.

    >>> "<em>So.</em>" in preview({"kind": "prose", "markdown": "*So.*"})
    True
    """
    return template("preview.html").render(content=typeset(block, Prose()), kind=block["kind"])


def glossary_markdown(level: int) -> str:
    """The lessons' symbols and terms, under a heading of this level.

    >>> glossary_markdown(2)[:11]
    '## Glossary'
    """
    source = (Path(__file__).with_name("templates") / "glossary.md").read_text(encoding="utf-8")
    return f"{'#' * level} Glossary\n\n{source}"


def template(name: str) -> jinja2.Template:
    """Load a file of templates/.

    >>> template("report.html").name
    'report.html'
    """
    return _environment().get_template(name)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("metalib.publishing"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals["ledger"] = ledger
    environment.filters.update(python=_highlight, counted=_counted)
    return environment


def _highlight(source: str) -> Markup:
    return Markup(highlight(source, PythonLexer(), HtmlFormatter(nowrap=True)).rstrip())


def _counted(count: Any, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
