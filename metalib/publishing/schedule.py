"""Running several notebooks at once, on a fixed number of cores between them."""

from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from nbformat import NotebookNode

from metalib.publishing.catalogue import reading_order
from metalib.publishing.execute import Run


def shares(cores: int, running: int) -> list[int]:
    """Divide the cores among the notebooks that are running, with any left over to the first.

    >>> shares(2, 2), shares(2, 1), shares(8, 3)
    ([1, 1], [2], [3, 3, 2])
    """
    return [cores // running + (at < cores % running) for at in range(running)]


def run_all(runs: Mapping[str, Run], cores: int) -> Generator[tuple[str, NotebookNode], None, None]:
    """Yield each notebook as it finishes. When one fails, or this is closed, the others stop.

    A notebook is partly serial, so one on each core wastes least. The richest models are the
    slowest and start first. Once none is waiting, those still running get the idle cores.
    """
    waiting = reading_order(runs)
    running: dict[Future[NotebookNode], str] = {}
    with ThreadPoolExecutor(cores) as pool:
        try:
            while waiting or running:
                starting = [waiting.pop() for _ in range(min(len(waiting), cores - len(running)))]
                active = [*running.values(), *starting]
                for name, share in zip(active, shares(cores, len(active)), strict=True):
                    runs[name].allow(share)
                running |= {pool.submit(runs[name].finish): name for name in starting}
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            for name in running.values():
                runs[name].stop()
