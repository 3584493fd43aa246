"""Writing reports whole or not at all, and never over someone else's file."""

import json
import os
import re
import shutil
import sys
import uuid
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from metalib.base.errors import InputError

_PAGE_MARK = b'<meta name="generator" content="metalib">'
_LEFTOVER = re.compile(r"\.[0-9a-f]{32}\.(part|old)")
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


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
    metalib.base.errors.InputError: ...files.py was not written by metalib, ...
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


def for_xml(text: str) -> str:
    """The text with a space for each character that XML 1.0 forbids.

    >>> for_xml("A" + chr(0xFFFE) + "1")
    'A 1'
    """
    return _NOT_XML.sub(" ", text)


def in_use(path: Path, error: OSError) -> InputError:
    """Say that a file could not be renewed. Windows denies access to one that is open elsewhere."""
    advice = " If another program has it open, such as Excel, close it and run this again."
    denied = isinstance(error, PermissionError)
    return InputError(
        f"{path} could not be written: {error.strerror}. No file was changed."
        f"{advice if denied else ''}"
    )


def write_whole(
    contents: Mapping[Path, str | bytes | None], untouched: Container[Path] = ()
) -> None:
    """Renew all of the files or none. A file whose content is None is removed.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_whole({Path(folder, "a.html"): "τ²"})
    ...     os.listdir(folder)
    ['a.html']
    """
    # A file may have appeared while the notebook ran.
    check_writable(contents, untouched)
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.part") for path in contents}
    copies = {path: drafts[path].with_suffix(".old") for path in contents if path.exists()}
    renewed: list[Path] = []
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if content is not None:
                drafts[path].write_bytes(as_bytes(content))
            if path in copies:
                shutil.copy2(path, copies[path])
        for path, content in contents.items():
            if content is None:
                path.unlink(missing_ok=True)
            else:
                drafts[path].replace(path)
            renewed.append(path)
        renewed.clear()
    except OSError as error:
        raise in_use(path, error) from None
    finally:
        for undone in renewed:
            if undone in copies:
                copies[undone].replace(undone)
            else:
                undone.unlink(missing_ok=True)
        for spare in (*drafts.values(), *copies.values()):
            with suppress(OSError):
                spare.unlink()


def sweep(folder: Path) -> None:
    """Remove the drafts and spare copies that a killed run left. The caller holds the lock."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _LEFTOVER.fullmatch(path.name):
                path.unlink()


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
