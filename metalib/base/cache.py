"""Slow results, kept between builds under a key made of everything that they depend on."""

import hashlib
import os
import pickle
import platform
import shutil
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from platformdirs import user_cache_path

Result = TypeVar("Result")

# A build sets these in its kernels: the folder of results, and whether to replace what it holds.
FOLDER_VARIABLE, REFRESH_VARIABLE = "METALIB_RESULTS", "METALIB_REFRESH"

PACKAGE = Path(__file__).resolve().parents[1]
# All the code that a remembered result can come from.
_NUMERICAL_CODE = ("engines", "tables", "models", "simulation", "papers")
_NUMERICAL_PACKAGES = ("numpy", "scipy", "pandas", "statsmodels", "formulaic")
_DIGEST_BYTES = 32
_KEPT_SECONDS = 30 * 24 * 3600


def home() -> Path:
    """metalib's part of the user's cache folder.

    >>> home().parts[-1] in ("metalib", "Cache")
    True
    """
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return chosen / "metalib" if chosen.is_absolute() else user_cache_path("metalib", False)


def digest(*parts: object) -> str:
    """SHA-256 of values whose `repr` says all there is to them."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def files_digest(paths: Iterable[Path]) -> str:
    """Changes with the files' names and contents, but not with their folders or dates."""
    return digest(*((path.name, hashlib.sha256(path.read_bytes()).digest()) for path in paths))


def numerics() -> str:
    """Identifies the code and packages that compute a result, wherever they are installed."""
    code = sorted(path for name in _NUMERICAL_CODE for path in (PACKAGE / name).rglob("*.py"))
    return digest(files_digest(code), [metadata.version(name) for name in _NUMERICAL_PACKAGES])


def results_folder() -> Path:
    """Where the results of today's code belong."""
    return home() / digest(numerics(), platform.python_version(), platform.machine())[:24]


def remembered(compute: Callable[[], Result], *inputs: object) -> Result:
    """In a build, the stored result for these inputs if there is one. Otherwise `compute()`.

    >>> remembered(lambda: 6 * 7, "product", 6, 7)
    42
    """
    folder = os.environ.get(FOLDER_VARIABLE)

    def is_usable() -> bool:
        # Code that was edited since the build began may or may not be what is running.
        return bool(folder) and str(results_folder()) == folder

    if not (folder and is_usable()):
        return compute()
    from joblib import hash as hash_of

    entry = Path(folder, str(hash_of(inputs, "sha1")))
    result = None if os.environ.get(REFRESH_VARIABLE) else load(entry)
    if result is None:
        result = compute()
        if is_usable():
            store(entry, result)
    return result


def load(entry: Path) -> Any:
    """What `store` left, or None if it is absent or damaged."""
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    payload = content[_DIGEST_BYTES:]
    return pickle.loads(payload) if content[:_DIGEST_BYTES] == _seal(entry, payload) else None


def store(entry: Path, result: object) -> None:
    """Write an entry whole. A cache that cannot be written costs time, and nothing else."""
    payload, draft = pickle.dumps(result), entry.with_name(f"{uuid.uuid4().hex}.part")
    with suppress(OSError):
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            draft.write_bytes(_seal(entry, payload) + payload)
            draft.replace(entry)
        finally:
            draft.unlink(missing_ok=True)


def prune(current: Path) -> None:
    """Remove the results of other versions of the code that no build has used for 30 days."""
    with suppress(OSError):
        os.utime(current)
    with suppress(OSError):
        for folder in home().glob("[0-9a-f]" * len(current.name)):
            if time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder, ignore_errors=True)


def _seal(entry: Path, payload: bytes) -> bytes:
    return hashlib.sha256(f"{entry.parent.name}/{entry.name}".encode() + payload).digest()
