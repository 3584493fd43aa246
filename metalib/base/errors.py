"""The two ways in which metalib refuses to give a result."""


class MetalibError(Exception):
    """A failure whose message is written for the user, to be shown without a traceback."""


class InputError(MetalibError, ValueError):
    """A file, table or option cannot be used as given. The message names the fix."""


class FitError(MetalibError, RuntimeError):
    """A model or a notebook could not be brought to a result that can be trusted."""
