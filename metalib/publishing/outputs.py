"""The outputs of an executed cell as blocks, free of whatever varies between runs or machines."""

import base64
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from metalib.publishing.blocks import MIME_TYPE, Block

_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_OVERWRITTEN_LINE = re.compile(r"[^\n]*\r(?!\n)")
_ADDRESS = re.compile(r" at 0x[\da-fA-F]+")
_WARNING_ORIGIN = re.compile(r"^.+:\d+: (\w*Warning: )", re.MULTILINE)
# Python follows a warning with the line of code that raised it.
_WARNING_SOURCE = re.compile(r"^(\w*Warning: .*\n(?:\S.*\n)*?)  \S.*\n?", re.MULTILINE)
_FOLDERS = re.compile(r"(?<![\w:/.)\]])(?:[A-Za-z]:\\|/)(?:[^\s/\\]+[/\\])+")
# What a plotting call returns beside the picture itself.
_DRAWN_OBJECT = re.compile(r"(\[|array\(\[+)?(<(Axes|Figure|matplotlib\.|seaborn\.)|Text\()")
_PANDAS_STYLE = re.compile(r"<style scoped>.*?</style>", re.DOTALL)
_PANDAS_HEAD = re.compile(
    r"(?:<th></th>\s*)+((?:<th>[^<]+</th>\s*)+)</tr>\s*"
    r"<tr>((?:\s*<th>[^<]+</th>)+)(?:\s*<th></th>)+(?=\s*</tr>\s*</thead>)"
)
_PANDAS_MISSING = re.compile(r"(?<=<td>)(?:NaN|&lt;NA&gt;)(?=</td>)")
_PANDAS_HYPHEN = re.compile(r"(?<=<td>)-(?=[\d.]+</td>)")
_FIRST_RUN_NOTICE = re.compile(r"^Matplotlib is building the font cache.*\n?", re.MULTILINE)


def output_blocks(outputs: Sequence[Any], alt: str = "") -> Iterator[Block]:
    """Yield a block for each output that has something to show. `alt` describes any image.

    >>> list(output_blocks([{"output_type": "stream", "name": "stdout", "text": "4 studies"}]))
    [{'kind': 'printed', 'text': '4 studies', 'stream': 'stdout'}]
    """
    for is_stream, group in groupby(outputs, key=lambda output: output["output_type"] == "stream"):
        run = list(group)
        if not is_stream:
            yield from filter(None, (_rich_block(output, alt) for output in run))
            continue
        # How the streams are cut up and interleaved depends on timing.
        for stream in ("stdout", "stderr"):
            text = "".join(output["text"] for output in run if output["name"] == stream)
            if text := _cleaned(text, stream):
                yield {"kind": "printed", "text": text, "stream": stream}


def _rich_block(output: dict[str, Any], alt: str) -> Block | None:
    data = output.get("data", {})
    if MIME_TYPE in data:
        return dict(data[MIME_TYPE])
    if "text/html" in data:
        return {"kind": "result", "html": _as_article_table(data["text/html"])}
    for mime_type in ("text/markdown", "text/latex"):
        if mime_type in data:
            return {"kind": "prose", "markdown": data[mime_type]}
    plain = _cleaned(data.get("text/plain", ""), "stdout")
    for mime_type in ("image/png", "image/jpeg", "image/svg+xml"):
        if image := data.get(mime_type):
            if mime_type == "image/svg+xml":
                image = base64.b64encode(image.encode()).decode()
            source = f"data:{mime_type};base64,{image.strip()}"
            width = output.get("metadata", {}).get(mime_type, {}).get("width")
            return {"kind": "image", "source": source, "alt": alt or plain, "width": width}
    if not plain or _DRAWN_OBJECT.match(plain):
        return None
    return {"kind": "printed", "text": plain, "stream": "stdout"}


def _as_article_table(html: str) -> str:
    r"""Drop pandas' own style, and the second header row in which it names the index.

    A missing value becomes a dash and a hyphen a minus sign, as in the article's other tables.

    >>> import pandas as pd
    >>> _as_article_table(pd.DataFrame({"n": [1]}).rename_axis("study")._repr_html_()).count("<tr")
    2
    >>> _as_article_table("<td>NaN</td><td>NaN 2020</td><td>-0.5</td>")
    '<td>–</td><td>NaN 2020</td><td>−0.5</td>'
    """
    html = _PANDAS_HEAD.sub(r"\2\1", _PANDAS_STYLE.sub("", html))
    return _PANDAS_HYPHEN.sub("−", _PANDAS_MISSING.sub("–", html))


def _cleaned(text: str, stream: str) -> str:
    for noise in (_COLOUR_CODE, _OVERWRITTEN_LINE, _ADDRESS, _FIRST_RUN_NOTICE):
        text = noise.sub("", text)
    if stream == "stderr":
        text = _WARNING_SOURCE.sub(r"\1", _WARNING_ORIGIN.sub(r"\1", text))
    # These folders are matched by name because they may hold spaces, where the pattern stops.
    roots = {os.getcwd(), sys.prefix, os.path.expanduser("~"), tempfile.gettempdir()}
    for root in sorted(roots, key=len, reverse=True):
        if os.path.dirname(root) != root:
            text = text.replace(root + os.sep, "/local/")
    return _FOLDERS.sub("", text).rstrip().lstrip("\n")
