"""A kernel that runs this interpreter, in the same way on every machine."""

import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync

from metalib.base.cores import ONE_THREAD, SHARE_VARIABLE
from metalib.base.progress import BUILD_VARIABLE
from metalib.publishing.blocks import EXPORT_VARIABLE

KERNEL_NAME = "python3"

# The address of a Unix socket holds about 100 bytes.
_LONGEST_SOCKET_PATH = 90


class Kernel:
    """A kernel for one run, with a scratch folder that lasts as long as the `with` block.

    `settings` are its environment variables.

    >>> with Kernel() as kernel:
    ...     kernel.manager.has_kernel
    False
    """

    def __init__(self, settings: Mapping[str, str] = {}) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="metalib-", ignore_cleanup_errors=True)
        scratch = Path(self._folder.name)
        self.manager = kernel_manager(scratch)
        self.log, self.share = scratch / "log", scratch / "cores"
        self._environment = kernel_environment(scratch) | {
            EXPORT_VARIABLE: "",
            SHARE_VARIABLE: str(self.share),
            **settings,
        }

    def start(self) -> None:
        """Start it without waiting."""
        with self.log.open("wb") as log:
            run_sync(self.manager.start_kernel)(
                extra_arguments=["--HistoryManager.enabled=False"],
                env=self._environment,
                stdout=log,
                stderr=log,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.manager.has_kernel:
            run_sync(self.manager.shutdown_kernel)(now=True)
        self._folder.cleanup()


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
    # As -P does for the kernel, this keeps a user's random.py from its worker processes.
    environment["PYTHONSAFEPATH"] = "1"
    environment["IPYTHONDIR"] = str(scratch)
    environment.pop("PYTHONSTARTUP", None)
    environment.pop("MPLBACKEND", None)
    return environment
