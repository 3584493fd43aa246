"""From a user's file or DataFrame to a checked study table of one kind."""

from metalib.tables.checking import StudyTable, check
from metalib.tables.cutoffs import at_threshold
from metalib.tables.kinds import KINDS
from metalib.tables.reading import load, read, template
from metalib.tables.splitting import proportions_of

__all__ = [
    "KINDS",
    "StudyTable",
    "at_threshold",
    "check",
    "load",
    "proportions_of",
    "read",
    "template",
]
