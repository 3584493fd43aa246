"""From a user's file or DataFrame to a checked study table of one kind."""

from metalib.tables.checking import check
from metalib.tables.cutoffs import at_threshold
from metalib.tables.groups import Groups, read_groups
from metalib.tables.kinds import KINDS
from metalib.tables.reading import READING_OPTIONS, load, read, template
from metalib.tables.splitting import proportions_of
from metalib.tables.table import StudyTable

__all__ = [
    "KINDS",
    "READING_OPTIONS",
    "Groups",
    "StudyTable",
    "at_threshold",
    "check",
    "load",
    "proportions_of",
    "read",
    "read_groups",
    "template",
]
