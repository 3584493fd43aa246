"""An article as the two files of a report: the page and its JSON."""

import json
import platform
from collections.abc import Mapping
from importlib import metadata

from metalib.publishing import ledger
from metalib.publishing.article import Article
from metalib.publishing.catalogue import next_lesson
from metalib.publishing.prose import Prose
from metalib.publishing.style import style_sheet
from metalib.publishing.typeset import glossary_markdown, template, typeset

# The packages that can move a number or a figure.
_PACKAGES = ("numpy", "scipy", "pandas", "statsmodels", "formulaic", "matplotlib", "seaborn")


def report_html(
    article: Article,
    parameters: Mapping[str, object],
    companions: Mapping[str, str] | None = None,
    name: str = "",
) -> str:
    """Set the whole page. A review has `companions`, the checksums of its files, and no ledger.

    A report that is built under a `name` links to the index, and to the lesson that follows it.

    >>> "<title>Rates</title>" in report_html(Article("Rates", "", "", [], [], {}, None), {})
    True
    """
    prose = Prose(article.labels)
    # Set in page order, which is the order of the contents and of equation numbers.
    summary_heading = prose.add_heading(2, article.summary_heading) if article.summary else None
    # A review's code is in the notebook beside it.
    hidden = () if companions is None else ("code", "listing", "record")
    summary, body = (
        [(block["kind"], typeset(block, prose)) for block in blocks if block["kind"] not in hidden]
        for blocks in (article.summary, article.body)
    )
    glossary = prose.block(glossary_markdown(level=2)) if article.is_lesson else None
    closing_heading = prose.add_heading(2, "How this report was made")
    # The index reads this back from the page, so it can list reports that were built earlier.
    card = {
        "title": prose.inline(article.title),
        "standfirst": prose.inline(article.standfirst),
        "subject": [prose.inline(item) for item in article.subject],
        "totals": ledger.totals(article.record["ledger"]) if article.record else None,
        "sampled": article.record is not None and ledger.rests_on_sampling(article.record),
        "quick": parameters.get("quick") is True,
    }
    extra = ("lesson.css", "questions.css") if article.is_lesson else ()
    return template("report.html").render(
        card=card,
        name=name,
        following=next_lesson(name),
        companions=companions,
        summary_heading=summary_heading,
        summary=summary,
        body=body,
        glossary=glossary,
        closing_heading=closing_heading,
        contents=[heading for heading in prose.headings if heading.level in (2, 3)],
        record=article.record,
        parameters=parameters,
        versions=_versions(),
        style=style_sheet("base.css", "tables.css", "report.css", *extra, "print.css", maths=True),
    )


def report_json(article: Article, parameters: Mapping[str, object]) -> str:
    """Write out the results for other programs.

    >>> list(json.loads(report_json(Article("Rates", "", "", [], [], {}, None), {})))
    ['format', 'parameters', 'versions', 'fits', 'ledger']
    """
    record = article.record or {"fits": {}, "ledger": []}
    content = {
        "format": 1,
        "parameters": dict(parameters),
        "versions": _versions(),
        "fits": record["fits"],
        "ledger": record["ledger"],
    }
    return json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def _versions() -> dict[str, str]:
    versions = {"metalib": metadata.version("metalib"), "python": platform.python_version()}
    return versions | {package: metadata.version(package) for package in _PACKAGES}
