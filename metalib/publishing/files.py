"""Writing reports whole or not at all, and never over someone else's file."""

import json
import os
import sys
import uuid
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from metalib.errors import InputError

_PAGE_MARK = b'<meta name="generator" content="metalib">'


def is_ours(path: Path) -> bool:
    """Tell whether metalib wrote a file: a page names its generator, the JSON our version.

    >>> is_ours(Path(__file__))
    False
    """
    try:
        with path.open("rb") as file:
            if path.suffix != ".json":
                head = file.read(300)
                return head.startswith(b"<!DOCTYPE html>") and _PAGE_MARK in head
            content = json.load(file)
        return "format" in content and "metalib" in content["versions"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def check_writable(
    paths: Iterable[Path], untouched: Container[Path] = (), option: str = "--out"
) -> None:
    """Refuse paths that cannot be written, or that hold a file which metalib did not write.

    Files without our mark may be replaced if they are known to be `untouched`. The message
    names the `option` that chooses the folder, if there is one.

    >>> check_writable([Path(__file__)])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    metalib.errors.InputError: ...files.py was not written by metalib, ...
    """
    how = f" with {option}" if option else ""
    for path in paths:
        if os.path.lexists(path) and path not in untouched and not is_ours(path):
            raise InputError(
                f"{path} was not written by metalib, or has been edited, so it will not be "
                f"overwritten. Move it, or choose another folder{how}."
            )
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(
                f"{folder} is not a folder that can be written to. Choose another{how}."
            )


def as_bytes(content: str | bytes) -> bytes:
    return content.encode("utf-8", errors="replace") if isinstance(content, str) else content


def write_whole(contents: Mapping[Path, str | bytes], untouched: Container[Path] = ()) -> None:
    """Write every file beside its place, and only then move them all in.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_whole({Path(folder, "a.html"): "τ²"})
    ...     os.listdir(folder)
    ['a.html']
    """
    # A file may have appeared while the notebook ran.
    check_writable(contents, untouched)
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = path.with_name(f".{uuid.uuid4().hex}.part")
            drafts[path].write_bytes(as_bytes(content))
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} could not be written: {error.strerror}.") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for other builds to finish writing here. Windows and some network drives cannot."""
    with ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(folder, os.O_RDONLY)
                held.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
