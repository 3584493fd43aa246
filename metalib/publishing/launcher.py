"""The program that a kernel runs. If the build is killed, it goes too, with its workers."""

import atexit
import gc
import logging
import os
import shutil
import signal
import sys
import threading
import time

FOLDER_VARIABLE = "METALIB_FOLDER"
_SECONDS_BETWEEN_LOOKS = 0.2


def _follow(parent: int, scratch: str) -> None:
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    shutil.rmtree(scratch, ignore_errors=True)
    # Jupyter starts a kernel as the leader of its own process group.
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    scratch_folder = sys.argv.pop(1)
    if sys.platform != "win32":
        # ipykernel would watch that process itself, but leave the workers running.
        watched = (int(os.environ.pop("JPY_PARENT_PID")), scratch_folder)
        threading.Thread(target=_follow, args=watched, daemon=True).start()

    # Its remark that the font cache is being built would end up in a first build's page.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)

    # Imports and figures make many objects and little garbage, and none needs collecting at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)

    # No debugger can attach to this kernel, so it need not wait for one to load.
    sys.modules["debugpy"] = None  # type: ignore[assignment]

    from ipykernel.kernelapp import IPKernelApp

    if folder := os.environ.pop(FOLDER_VARIABLE, None):
        os.chdir(folder)
        # It comes last, so that a user's random.py cannot take the place of Python's.
        sys.path.append(folder)
        # Python would take a module that was edited within a second for its stored bytecode.
        sys.dont_write_bytecode = True

    IPKernelApp.launch_instance()
    # At exit, ipykernel stops its output thread. If the control thread still has to flush, it then
    # hangs until Jupyter ends the process, about three seconds later.
    if control := IPKernelApp.instance().control_thread:
        control.join(1)
