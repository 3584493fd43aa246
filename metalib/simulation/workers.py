"""Where a simulation's tasks run: on this computer's cores, or on a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from joblib import Parallel, delayed

from metalib.base.cache import numerics
from metalib.base.cores import CLUSTER_VARIABLE, cores
from metalib.base.errors import FitError, InputError

Result = TypeVar("Result")

_SECONDS_TO_CONNECT, _SECONDS_WITHOUT_WORKERS = 10, 60
# Enough to keep every worker busy while results are taken in order, and no more.
_TASKS_AHEAD_PER_THREAD = 8


def run_in_order(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    jobs: int | None = None,
    cluster: str | None = None,
) -> Iterator[Result]:
    """Each task's result, in the order of the tasks. Only a few are held at any time.

    >>> list(run_in_order(pow, [(2, 3), (3, 2)], jobs=1))
    [8, 9]
    """
    if address := cluster or os.environ.get(CLUSTER_VARIABLE):
        return _on_cluster(function, tasks, address)
    return Parallel(cores(jobs), return_as="generator")(delayed(function)(*task) for task in tasks)


def _on_cluster(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], address: str
) -> Iterator[Result]:
    with _connect(address) as client:
        pending: deque[Any] = deque()
        code = numerics()
        for task in tasks:
            pending.append(client.submit(_if_same_code, code, function, task, pure=False))
            if len(pending) >= _TASKS_AHEAD_PER_THREAD * max(sum(client.nthreads().values()), 1):
                yield _result(client, pending.popleft(), address)
        while pending:
            yield _result(client, pending.popleft(), address)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs Dask. In metalib's environment, run: python -m pip install distributed"
        ) from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        raise InputError(
            f"No Dask scheduler answers at {address!r}. "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None


def _result(client: Any, future: Any, address: str) -> Any:
    """Dask reruns the tasks of a worker that is lost, but would wait for ever if all were."""
    from distributed import CancelledError, KilledWorker

    try:
        while True:
            try:
                return future.result(timeout=_SECONDS_WITHOUT_WORKERS)
            except TimeoutError:
                if future.done():
                    return future.result()
                if not client.nthreads():
                    problem = "has no workers. Start some with `dask worker`."
                    break
    except KilledWorker:
        problem = "lost several workers on one task. They may be short of memory, or of metalib."
    except (CancelledError, OSError):
        problem = "stopped answering."
    raise FitError(f"The Dask cluster at {address} {problem}")


def _if_same_code(code: str, function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    if numerics() != code:
        raise InputError(
            "A worker has another version of metalib or of its numerical packages, so its results "
            "could differ. Install the same ones on every computer, with constraints.txt."
        )
    return function(*task)
