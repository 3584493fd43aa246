"""A result goes in; the tables, sentences and sections of a review come out."""

from metalib.review.refits import Quantity, Review, refit_outcomes, refit_paired, refit_thresholds

__all__ = ["Quantity", "Review", "refit_outcomes", "refit_paired", "refit_thresholds"]
