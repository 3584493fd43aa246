"""A kernel that runs this interpreter, in the same way on every machine."""

import os
import sys
from pathlib import Path

from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from metalib.progress import BUILD_VARIABLE

KERNEL_NAME = "python3"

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
# The address of a Unix socket holds about 100 bytes.
_LONGEST_SOCKET_PATH = 90


def kernel_manager(scratch: Path) -> AsyncKernelManager:
    """Prepare a kernel that keeps its files in a scratch folder.

    >>> kernel_manager(Path("scratch")).kernel_spec.language
    'python'
    """
    manager = AsyncKernelManager(
        kernel_name=KERNEL_NAME,
        # With no folders to search, a stale kernelspec of the same name cannot win.
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        connection_file=str(scratch / "kernel.json"),
    )
    # -P keeps a user's own files, such as a random.py, from being imported in place of Python's.
    launch = [sys.executable, "-P", "-m", "metalib.publishing.launcher"]
    assert manager.kernel_spec is not None
    manager.kernel_spec.argv = [*launch, str(scratch), "-f", "{connection_file}"]
    socket = scratch / "socket"
    # Two builds at once can race for a TCP port, but not for a socket file.
    if os.name == "posix" and len(os.fsencode(socket)) <= _LONGEST_SOCKET_PATH:
        manager.transport = "ipc"
        manager.ip = str(socket)
    return manager


def kernel_environment(scratch: Path) -> dict[str, str]:
    """Return the caller's environment variables, changed as a build needs.

    >>> kernel_environment(Path("scratch"))["OMP_NUM_THREADS"]
    '1'
    """
    environment = dict(os.environ) | ONE_THREAD
    environment[BUILD_VARIABLE] = "1"
    # The order of sets, the user's IPython start-up files and plotting windows stay out of it.
    environment["PYTHONHASHSEED"] = "0"
    environment["IPYTHONDIR"] = str(scratch)
    environment.pop("PYTHONSTARTUP", None)
    environment.pop("MPLBACKEND", None)
    return environment
