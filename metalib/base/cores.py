"""How many cores a piece of work may use."""

import os
from contextlib import suppress
from numbers import Integral
from pathlib import Path

from metalib.base.errors import InputError

JOBS_VARIABLE, CLUSTER_VARIABLE = "METALIB_JOBS", "METALIB_CLUSTER"
# Names a file in which a build keeps a kernel's share, which grows as other notebooks finish.
SHARE_VARIABLE = "METALIB_SHARE"
# Work is spread over processes; threads on top would compete, and sum in varying order.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
ONE_THREAD = dict.fromkeys(_THREAD_VARIABLES, "1")


def cores(jobs: int | None = None) -> int:
    """`jobs` if given; else a build's share, METALIB_JOBS, or all that this process may run on.

    >>> cores(3)
    3
    """
    if jobs is not None:
        if not (isinstance(jobs, Integral) and jobs >= 1):
            raise InputError(f"jobs must be a whole number, at least 1, not {jobs!r}.")
        return int(jobs)
    with suppress(KeyError, OSError, ValueError):
        return int(Path(os.environ[SHARE_VARIABLE]).read_text())
    if asked := os.environ.get(JOBS_VARIABLE):
        if not (asked.isdecimal() and int(asked)):
            raise InputError(f"{JOBS_VARIABLE} must be a whole number, at least 1, not {asked!r}.")
        return int(asked)
    from joblib import cpu_count

    return cpu_count()
