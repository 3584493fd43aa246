"""The index page: a card for each report in a folder."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from markupsafe import Markup

from metalib.publishing.catalogue import reading_order
from metalib.publishing.files import is_ours
from metalib.publishing.style import style_sheet
from metalib.publishing.typeset import template

_CARD = re.compile(r'<script type="application/json" id="metalib-card">(.*?)</script>', re.DOTALL)
_COVER = re.compile(r'<img data-cover src="([^"]*)" alt="([^"]*)"')


def pages_in(folder: Path) -> dict[str, str]:
    """Read the pages that metalib wrote to a folder, by name.

    >>> pages_in(Path("no such folder"))
    {}
    """
    return {
        path.stem: path.read_text(encoding="utf-8", errors="replace")
        for path in folder.glob("*.html")
        if is_ours(path)
    }


def index_html(pages: Mapping[str, str]) -> str:
    """Set the index of these pages. One without a card, such as an older index, is passed over.

    >>> "<article" in index_html({})
    False
    """
    cards = [card for name in reading_order(pages) if (card := _card(name, pages[name]))]
    maths = any("<math" in card["title"] + card["standfirst"] for card in cards)
    style = style_sheet("base.css", "index.css", maths=maths)
    return template("index.html").render(cards=cards, style=style)


def _card(name: str, page: str) -> dict[str, Any] | None:
    embedded = _CARD.search(page)
    if embedded is None:
        return None
    try:
        card = json.loads(embedded[1])
        texts = {key: _unlinked(card[key]) for key in ("title", "standfirst")}
        subject = [_unlinked(item) for item in card.get("subject", [])]
        facts = {"totals": card["totals"], "quick": card["quick"], "sampled": card.get("sampled")}
    except (ValueError, KeyError, TypeError):
        # One damaged page must not keep the others from being built.
        return None
    cover = _COVER.search(page)
    picture = {"source": cover[1], "alt": Markup(cover[2])} if cover else None
    facts["has_glossary"] = '<section class="glossary">' in page
    return {"name": name, "cover": picture, "subject": subject} | texts | facts


def _unlinked(html: str) -> Markup:
    """The whole card is one link, so links within it go."""
    return Markup(re.sub(r"</?a\b[^>]*>", "", html))
