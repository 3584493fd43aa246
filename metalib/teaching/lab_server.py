"""What `metalib lab` changes in Jupyter's server, so that saved work and linked pages open well."""

from pathlib import Path
from typing import Any

from jupyter_server.base.handlers import AuthenticatedFileHandler
from nbformat.sign import NotebookNotary, SignatureStore

from metalib.base import cache

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"


class LinkedPages(AuthenticatedFileHandler):
    """Lets a reader follow a link from one page to another.

    Jupyter refuses a request that names no referrer, so that another site cannot load a file as a
    script, but it shows pages in a sandbox that sends none. So a request with no referrer passes if
    it opens an HTML page in a tab or a frame. The reader must still be logged in. Another site can
    cause such a request, but cannot read the tab, and Jupyter forbids it the frame.
    """

    def check_referer(self) -> bool:
        headers = self.request.headers
        if "Referer" in headers or not self.request.path.endswith(".html"):
            return super().check_referer()
        return headers.get("Sec-Fetch-Dest") in ("document", "iframe")

    @property
    def content_security_policy(self) -> str:
        # In JupyterLab's frame a page keeps the login only on the terms of the first: no scripts.
        policy = super().content_security_policy
        in_frame = self.request.headers.get("Sec-Fetch-Dest") == "iframe"
        return policy.replace("allow-scripts", "allow-same-origin") if in_frame else policy


class _Signatures(SignatureStore):
    """The digests of the notebooks that this user ran and saved, as files in the user's cache."""

    def store_signature(self, digest: str, algorithm: str) -> None:
        cache.store(self._entry(digest), algorithm)

    def check_signature(self, digest: str, algorithm: str) -> bool:
        return bool(cache.load(self._entry(digest)) == algorithm)

    def remove_signature(self, digest: str, algorithm: str) -> None:
        self._entry(digest).unlink(missing_ok=True)

    def _entry(self, digest: str) -> Path:
        return cache.home() / "trusted" / digest


def lasting_notary() -> NotebookNotary:
    """Trusts saved outputs after a restart, and writes nothing until a notebook is saved.

    Trust rests on the private folder of digests, so the key needs no secrecy.
    """
    return NotebookNotary(secret=b"metalib", store_factory=_Signatures)


def keep_stills(model: dict[str, Any], **_: object) -> None:
    """Before saving, drop a widget that has a still, since widgets end with their kernel.

    >>> output = {"data": {WIDGET_VIEW: {}, "text/html": "A still"}}
    >>> keep_stills({"type": "notebook", "content": {"cells": [{"outputs": [output]}]}})
    >>> output
    {'data': {'text/html': 'A still'}}
    """
    cells = model.get("content", {}).get("cells", []) if model.get("type") == "notebook" else []
    for cell in cells:
        for output in cell.get("outputs", []):
            if "text/html" in output.get("data", {}):
                output["data"].pop(WIDGET_VIEW, None)
