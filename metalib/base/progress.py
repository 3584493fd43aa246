"""Progress of a long loop, shown wherever the user is looking."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO, TypeVar

Item = TypeVar("Item")

# A build sets this variable in its kernel, and takes messages of this type out of the outputs.
BUILD_VARIABLE = "METALIB_BUILD"
MIME_TYPE = "application/vnd.metalib.progress+json"

_SECONDS_BETWEEN_MESSAGES = 0.1
SECONDS_BETWEEN_LINES = 5


def tell(message: str, stream: TextIO | None = None) -> None:
    """Write a line to standard error. Work goes on if nobody can read it."""
    with suppress(OSError):
        # One write, since other threads report too.
        print(f"{message}\n", end="", file=stream or sys.stderr, flush=True)


def track(iterable: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    """Yield the items, counting them on the build's progress bar or else on a bar of their own.

    >>> sum(track(range(4), total=4, description="Adding"))
    6
    """
    ipython = sys.modules.get("IPython")
    in_kernel = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    # Worker processes inherit the variable but have no kernel to send messages through.
    if os.environ.get(BUILD_VARIABLE):
        yield from _report_to_build(iterable, total, description) if in_kernel else iterable
        return

    from tqdm import tqdm

    # None hides the bar in pipes and logs. A notebook is no terminal either, but can redraw a line.
    # There, standard error would leave an empty pink box behind.
    disable, stream = (False, sys.stdout) if in_kernel else (None, sys.stderr)
    yield from tqdm(iterable, description, total, leave=False, file=stream, disable=disable)


@contextmanager
def ticking(tick: Callable[[], object], seconds: float = 0.5) -> Iterator[None]:
    """Call a function from another thread at intervals, for as long as the block runs."""
    done = threading.Event()

    def repeat() -> None:
        with suppress(OSError):
            while not done.wait(seconds):
                tick()

    (thread := threading.Thread(target=repeat, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def waiting(description: str, patience: float = 2.5) -> Iterator[None]:
    """Count the seconds on standard error once work without steps has lasted longer than this."""
    began, stream, line = time.monotonic(), sys.stderr, ""
    in_terminal, due = stream.isatty(), patience

    def count() -> None:
        nonlocal line, due
        if (seconds := time.monotonic() - began) >= due:
            line = f"{description}, {seconds:.0f} s so far"
            print(line, end="\r" if in_terminal else "\n", file=stream, flush=True)
            due = seconds if in_terminal else seconds + SECONDS_BETWEEN_LINES

    try:
        with ticking(count, 0.25):
            yield
    finally:
        if line and in_terminal:
            print(" " * len(line), end="\r", file=stream, flush=True)


def _report_to_build(iterable: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    from IPython.display import publish_display_data

    def send(done: int, finished: bool = False) -> float:
        state = {"description": description, "done": done, "total": total, "finished": finished}
        publish_display_data({MIME_TYPE: state})
        return time.monotonic()

    done = 0
    last_sent = send(done)
    try:
        for done, item in enumerate(iterable, start=1):
            yield item
            if time.monotonic() - last_sent >= _SECONDS_BETWEEN_MESSAGES:
                last_sent = send(done)
    finally:
        send(done, finished=True)
