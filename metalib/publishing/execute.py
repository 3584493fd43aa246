"""Running one notebook with papermill."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from papermill.clientwrap import PapermillNotebookClient
from papermill.engines import NotebookExecutionManager
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook

from metalib.base import progress
from metalib.base.errors import FitError, InputError, MetalibError
from metalib.publishing.bars import Bars
from metalib.publishing.kernel import KERNEL_NAME, Kernel
from metalib.publishing.notebooks import failure, sections

# What the client logs is raised as well, and the user should read it once.
_LOG = logging.getLogger(__name__)
_LOG.addHandler(logging.NullHandler())


class Run:
    """One run of a copy of a notebook, in the current directory, that another thread can steer.

    `settings` are environment variables for its kernel.

    >>> from nbformat.v4 import new_code_cell, new_notebook
    >>> Run("sum", new_notebook(cells=[new_code_cell("1 + 1")])).finish().cells[0].outputs[0].data
    {'text/plain': '2'}
    """

    def __init__(
        self,
        name: str,
        source: NotebookNode,
        parameters: Mapping[str, object] = {},
        settings: Mapping[str, str] = {},
    ) -> None:
        self._name, self._settings = name, settings
        self._notebook = load_notebook_node(source)
        if parameters:
            self._notebook = parameterize_notebook(
                self._notebook, dict(parameters), kernel_name=KERNEL_NAME, language="python"
            )
        self._client: _Client | None = None
        self._share: int | None = None
        self._share_file: Path | None = None
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def finish(self) -> NotebookNode:
        """Run it to the end on a kernel of its own, and return it with its outputs."""
        with Kernel(self._settings) as kernel:
            self._share_file = kernel.share
            self._write_share()
            self._client = _Client(self._name, self._notebook, kernel, self._stopped)
            self._client.run()
        return self._notebook

    def allow(self, cores: int) -> None:
        """Set the number of cores for its next simulation or sampler."""
        self._share = cores
        self._write_share()

    def stop(self) -> None:
        """Make `finish` fail at once."""
        self._stopped.set()
        if self._client is not None:
            self._client.kill()

    def _write_share(self) -> None:
        # The folder is gone if the run has just ended.
        with self._lock, contextlib.suppress(OSError):
            if self._share and self._share_file:
                draft = self._share_file.with_suffix(".part")
                draft.write_text(str(self._share))
                draft.replace(self._share_file)


class _Client(PapermillNotebookClient):
    """papermill's client, with our progress bars and our messages for failures."""

    def __init__(
        self, name: str, notebook: NotebookNode, kernel: Kernel, stopped: threading.Event
    ) -> None:
        super().__init__(
            NotebookExecutionManager(notebook, progress_bar=False, autosave_cell_every=0),
            km=kernel.manager,
            kernel_name=KERNEL_NAME,
            log=_LOG,
            # Large figures can take longer than the default to arrive on a busy machine.
            iopub_timeout=60,
            on_cell_execute=self._start_cell,
            on_cell_error=self._fail_cell,
        )
        self._name = name
        self._kernel = kernel
        self._stopped = stopped
        self._sections = sections(notebook)
        self._section: str | None = None
        self._bars = Bars(name, len(notebook.cells))

    def run(self) -> None:
        try:
            with self._bars:
                self.nb_man.notebook_start()
                self._kernel.start()
                self.execute(cleanup_kc=True)
        except MetalibError:
            raise
        except RuntimeError as error:
            if self._section is None:
                log = self._kernel.log.read_text("utf-8", "replace")
                cause = log.strip().rpartition("\n")[2] or error
                raise FitError(f"Python could not be started for {self._name}: {cause}") from None
            if not isinstance(error, DeadKernelError):
                raise
            cause = "Python stopped without a message. It may have run out of memory."
            raise failure(self._name, self._section, cause) from None

    def kill(self) -> None:
        """End the kernel and its workers, if it has started."""
        provisioner = getattr(self.km, "provisioner", None)
        group, process = (getattr(provisioner, name, None) for name in ("pgid", "process"))
        with contextlib.suppress(OSError):
            if sys.platform != "win32" and group and group != os.getpgrp():
                os.killpg(group, signal.SIGKILL)
            elif process:
                process.kill()

    def papermill_execute_cells(self) -> None:
        try:
            super().papermill_execute_cells()
        except (KeyboardInterrupt, DeadKernelError):
            self._abandon()
            raise

    def output(self, outs: list[NotebookNode], msg: dict[str, Any], *arguments: Any) -> Any:
        if state := msg["content"].get("data", {}).get(progress.MIME_TYPE):
            return self._bars.show_loop(state)
        return super().output(outs, msg, *arguments)

    def _start_cell(self, cell_index: int, **_: object) -> None:
        self._section = self._sections[cell_index]
        if self._stopped.is_set():
            raise DeadKernelError("stopped")
        self._bars.start_cell(cell_index, self._section)

    def _fail_cell(self, cell_index: int, execute_reply: dict[str, Any], **_: object) -> None:
        kind, message = (execute_reply["content"][key] for key in ("ename", "evalue"))
        if kind == InputError.__name__:
            raise InputError(message)
        if kind == "SystemExit":
            message = f"the notebook called sys.exit({message})."
        elif kind != FitError.__name__:
            message = f"{kind}: {message}" if message else kind
        raise failure(self._name, self._sections[cell_index], message)

    def _abandon(self) -> None:
        """Stop at once, rather than wait for a busy kernel or leave a dead one's workers behind."""
        self.shutdown_kernel = "immediate"
        self.kill()
        # The interrupted cell's tasks would otherwise wake up during shutdown and complain.
        if self.task_poll_for_reply is not None:
            loop = self.task_poll_for_reply.get_loop()
            if not loop.is_running():
                tasks = asyncio.all_tasks(loop)
                for task in tasks:
                    task.cancel()
                if tasks:
                    loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
