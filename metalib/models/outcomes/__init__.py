"""One or several effect estimates from each study, and the strength that they borrow."""
