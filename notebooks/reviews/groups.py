# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Several meta-analyses from one sheet
#
# Each group of rows pooled on its own, with an overview that sets them side by side.

# %% tags=["parameters"]
data: str = "studies.csv"  # your table
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
where: str | None = None  # the rows to keep, as in "year>=2010"
incomplete: str = "refuse"  # or "drop" a group of which only some numbers are given
rows: str = "clustered"  # or "independent", if rows with one label are different studies
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
interval: str = "small_sample"  # or "wald", as other software gives
level: float = 0.95
order: str | None = None  # of the studies in forest plots: "label", "year" or a column
by: str | None = None  # the column whose values are the groups
kind: str | None = None  # of table; None to detect it in each group
test: str | None = None  # its name, for the prose
condition: str | None = None  # its name, for the prose
effect: str | None = None  # for two arms: "OR", "RR", "RD", "MD" or "SMD"
reference: str | None = None  # the arm to compare with
method: str | None = None  # "common", "DL", "REML" or "ML"; None for REML
correlation: float | None = None  # for within-study correlations that the table lacks
thresholds: str | None = None  # the cut-offs to use, such as "10,20,30"
model: str | None = None  # "mrem" or "continuous"; None for the MREM up to 9 cut-offs
transform: str | None = None  # the continuous model's scale, "log" or "identity"; None for AIC's
random_scale: bool = True  # whether the marker's spread varies between studies
cutoffs: str | None = None  # those to report, such as "25,50"; None for the commonest
weight: float = 0.5  # on sensitivity, for the best cut-off

# %%
from metalib.notebook import read_groups, review

# %% [markdown]
# ## Overview

# %% tags=["look"]
groups = read_groups(
    data,
    by,
    kind,
    formula=covariate or formula,
    rows=rows,
    sheet=sheet,
    columns=columns,
    encoding=encoding,
    where=where,
    incomplete=incomplete,
    effect=effect,
    reference=reference,
)
list(groups.tables)

# %% tags=["look"]
# Each group gets the default model of its kind, and those of the options that the model has.
options = {"method": method, "correlation": correlation, "thresholds": thresholds}
options |= {"model": model, "transform": transform, "random_scale": random_scale}
options |= {"cutoffs": cutoffs, "weight": weight}
fits = review.groups.fit_each(groups, interval=interval, level=level, rows=rows, **options)
next(iter(fits.values()))

# %% jupyter={"source_hidden": true}
reviews = review.groups.reviews_of(
    groups, fits, order=order, test=test, condition=condition, **options
)
review.groups.overview(reviews, groups.by)

# %% jupyter={"source_hidden": true}
review.groups.each(reviews, groups.by, covariate, formula)
review.sections.record({name: fit for name, fit in fits.items() if not isinstance(fit, str)}, data)

# %% tags=["summary"] jupyter={"source_hidden": true}
review.groups.summary(reviews, groups.notes)
