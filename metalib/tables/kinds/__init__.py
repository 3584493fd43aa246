"""The checks of each kind of table. Each kind is a module with a `KIND`."""

from importlib import import_module

from metalib.base.errors import InputError
from metalib.base.kinds import KINDS
from metalib.tables.kinds.base import Kind


def kind_named(name: str | None) -> Kind:
    """The kind of that name, if there is one."""
    if name not in KINDS:
        raise InputError(f"There is no kind of table {name!r}. Choose from: {', '.join(KINDS)}.")
    kind: Kind = import_module(f"{__name__}.{name}").KIND
    return kind
