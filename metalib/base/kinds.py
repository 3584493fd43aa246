"""The kinds of table. A kind is registered here, and its parts are found by its name.

They are `KIND` in tables/kinds/NAME.py, `fit_NAME` in models/NAME/model.py, the review in
notebooks/reviews/NAME.py and the example in data/templates/NAME.csv.
"""

# The earlier kind wins when two recognise equally many columns of a table.
KINDS = ("accuracy", "proportions", "outcomes", "thresholds", "paired")
