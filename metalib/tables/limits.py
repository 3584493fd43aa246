"""Sizes beyond which a table is refused before any work is done on it."""

MAX_MEGABYTES = 20
MAX_UNPACKED_MEGABYTES = 200
MAX_STUDIES = 20_000
MAX_COLUMNS = 1_000
MAX_OUTCOMES = 12
MAX_TESTS = 4

TOO_MANY_STUDIES = f"The table has more than {MAX_STUDIES:,} studies, the limit. Split it."
TOO_MANY_COLUMNS = f"It has more than {MAX_COLUMNS:,} columns, the limit. Delete unused ones."
# More people than there are. Far above this, rounding error would reach the standard errors.
MAX_COUNT = 10**10
MAX_CATEGORIES = 10
MAX_CUTOFFS = 500
MAX_GROUPS = 30
