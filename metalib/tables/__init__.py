"""From a user's file or DataFrame to a checked study table of one kind."""

from metalib.base.kinds import KINDS
from metalib.tables.checking import check
from metalib.tables.cutoffs import at_threshold
from metalib.tables.reading import (
    Groups,
    load,
    propose,
    read,
    read_groups,
    read_plan,
    template,
)
from metalib.tables.roles import FISHER_Z
from metalib.tables.splitting import proportions_of
from metalib.tables.table import StudyTable

__all__ = [
    "FISHER_Z",
    "KINDS",
    "Groups",
    "StudyTable",
    "at_threshold",
    "check",
    "load",
    "proportions_of",
    "propose",
    "read",
    "read_groups",
    "read_plan",
    "template",
]
