"""`metalib lab`: JupyterLab on this interpreter, with its own files kept out of the user's home."""

import json
import os
import secrets
import signal
import tempfile
from pathlib import Path

from metalib.base.errors import InputError

FIRST_PAGE = "start_here.md"
# Each names a place that would otherwise be in the user's home.
_SCRATCH_VARIABLES = (
    "JUPYTER_CONFIG_DIR",
    "JUPYTER_DATA_DIR",
    "JUPYTER_RUNTIME_DIR",
    "JUPYTERLAB_SETTINGS_DIR",
    "JUPYTERLAB_WORKSPACES_DIR",
    "IPYTHONDIR",
    "MPLCONFIGDIR",
)
_LAB_SETTINGS = {
    "@jupyterlab/docmanager-extension:plugin": {
        "defaultViewers": {"python": "Jupytext Notebook", "markdown": "Markdown Preview"}
    },
    "@jupyterlab/apputils-extension:notification": {"fetchNews": "false", "checkForUpdates": False},
}
_SERVER_OPTIONS = (
    "--ServerApp.ip=127.0.0.1",
    "--ServerApp.allow_remote_access=False",
    # Containers often have no other user.
    "--ServerApp.allow_root=True",
    "--ServerApp.log_level=ERROR",
    "--ContentsManager.files_handler_class=metalib.teaching.lab_server.LinkedPages",
    "--ContentsManager.pre_save_hook=metalib.teaching.lab_server.keep_stills",
    # Other users of this computer could otherwise listen to the kernel.
    "--MappingKernelManager.transport_encryption=auto",
    "--LabApp.log_level=ERROR",
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
    # The search for language servers runs npm, which keeps logs in the home folder.
    "--LanguageServerManager.autodetect=False",
)


def lab(folder: Path = Path(), *, browser: bool = True) -> None:
    """Serve a folder to this computer alone, until Ctrl-C or File > Shut Down.

    It takes over the process: its signals and its Jupyter environment variables.

    >>> lab(Path("nowhere"))
    Traceback (most recent call last):
    metalib.base.errors.InputError: nowhere is not a folder. Name the one that holds the notebooks.
    """
    folder = Path(folder).expanduser()
    if not os.path.isdir(folder):
        raise InputError(f"{folder} is not a folder. Name the one that holds the notebooks.")
    with tempfile.TemporaryDirectory(prefix="metalib-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        os.environ.update({variable: str(scratch / variable) for variable in _SCRATCH_VARIABLES})
        os.environ["HISTFILE"] = str(scratch / "terminal_history")
        # The notebooks' figures go to the page, whatever the user's own programs use.
        os.environ.pop("MPLBACKEND", None)
        _write_settings(Path(os.environ["JUPYTER_CONFIG_DIR"]))
        _write_kernel(scratch)
        _serve(folder.resolve(), scratch / "kernels", browser)


def _write_settings(config: Path) -> None:
    overrides = config / "labconfig" / "default_setting_overrides.json"
    overrides.parent.mkdir(parents=True)
    overrides.write_text(json.dumps(_LAB_SETTINGS), encoding="utf-8")


def _write_kernel(scratch: Path) -> None:
    from ipykernel.kernelspec import write_kernel_spec

    from metalib.base.cores import ONE_THREAD
    from metalib.publishing.kernel import KERNEL_NAME

    # Completion and font caches. Set for the kernel alone, since the browser reads it too.
    environment = ONE_THREAD | {"XDG_CACHE_HOME": str(scratch / "cache")}
    overrides = {"display_name": "Python 3 (metalib)", "env": environment}
    write_kernel_spec(scratch / "kernels" / KERNEL_NAME, overrides)


def _serve(folder: Path, kernels: Path, browser: bool) -> None:
    # Imported only now, because JupyterLab reads the variables as it loads.
    from jupyterlab.labapp import LabApp

    from metalib.teaching.lab_server import lasting_notary

    start = f"lab/tree/{FIRST_PAGE}" if (folder / FIRST_PAGE).is_file() else "lab"
    server = LabApp.initialize_server(
        [
            *_SERVER_OPTIONS,
            f"--ServerApp.root_dir={folder}",
            f"--LabApp.default_url=/{start}",
            f"--ServerApp.open_browser={browser}",
            # Given outright, so that no setting of the machine's can turn it off.
            f"--IdentityProvider.token={secrets.token_hex(24)}",
        ]
    )
    # Jupyter prints the token in its address only if it is known to be a new one.
    server.identity_provider.token_generated = True
    server.contents_manager.notary = lasting_notary()
    server.kernel_spec_manager.kernel_dirs = [str(kernels)]
    # One Ctrl-C, or a closed terminal, shuts the kernels down in order, as SIGTERM does.
    for name in ("SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.getsignal(signal.SIGTERM))
    address = f"{server.connection_url}{start}?token={server.identity_provider.token}"
    greeting = f"JupyterLab is at {address}\nSave your work, then stop it with Ctrl-C."
    # The server listens only once its loop has started.
    server.io_loop.add_callback(print, greeting, flush=True)
    server.start()
