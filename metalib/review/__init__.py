"""What every review needs, whatever its kind of table: subgroups, regression and influence."""

from metalib.review.refits import Quantity, Review, refit_outcomes, refit_paired, refit_thresholds

__all__ = ["Quantity", "Review", "refit_outcomes", "refit_paired", "refit_thresholds"]
