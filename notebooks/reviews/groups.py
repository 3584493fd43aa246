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
data: str = "studies.csv"  # your table, from this notebook's folder
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
where: str | None = None  # the rows to keep, as in "year>=2010"
incomplete: str = "refuse"  # or "drop" a group of which only some numbers are given
rows: str | None = None  # "independent", if rows with one label are different studies
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
interval: str | None = None  # such as "wald", as other software gives; None to recommend one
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
random_scale: bool | None = None  # whether the marker's spread varies between studies
cutoffs: str | None = None  # those to report, such as "25,50"; None for the commonest
weight: float | None = None  # on sensitivity, for the best cut-off
plan: str = ""  # the rest of the plan, as in its .toml file

# %%
from metalib.notebook import Analysis, review

# %% [markdown]
# ## Overview

# %% tags=["look"]
planned = Analysis.of_notebook(
    data, plan, kind, sheet=sheet, columns=columns, encoding=encoding, where=where,
    incomplete=incomplete, rows=rows, covariate=covariate, formula=formula, interval=interval,
    level=level, order=order, by=by, test=test, condition=condition, effect=effect,
    reference=reference, method=method, correlation=correlation, thresholds=thresholds, model=model,
    transform=transform, random_scale=random_scale, cutoffs=cutoffs, weight=weight,
)  # fmt: skip
groups = planned.groups
list(groups.tables)

# %% jupyter={"source_hidden": true}
review.sections.size_figures(planned)

# %% tags=["look"]
# Each group gets those of the options that its kind of model has.
fits = review.groups.with_curves(planned.main_fits())
next(iter(fits.values()))

# %% jupyter={"source_hidden": true}
better = planned.plan.analysis.get("better")
reviews = review.groups.reviews_of(
    groups, fits, order=order, test=test, condition=condition, better=better
)
review.groups.overview(reviews, groups.by)

# %% jupyter={"source_hidden": true}
review.groups.each(reviews, groups.by, covariate, formula, planned)
review.sections.record(review.groups.all_fits(reviews), planned)

# %% tags=["summary"] jupyter={"source_hidden": true}
review.groups.summary(reviews, groups.notes)
