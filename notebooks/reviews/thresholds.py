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
# # Meta-analysis of a test with several thresholds
#
# One summary ROC curve from all thresholds, and the accuracy to expect at each of them.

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
test: str | None = None  # its name, for the prose
condition: str | None = None  # its name, for the prose
thresholds: str | None = None  # the cut-offs to use, such as "10,20,30"
model: str | None = None  # "mrem" or "continuous"; None for the MREM up to 9 cut-offs
transform: str | None = None  # the continuous model's scale, "log" or "identity"; None for AIC's
random_scale: bool | None = None  # False, if the marker's spread is the same in all studies
cutoffs: str | None = None  # those to report, such as "25,50"; None for the commonest
weight: float | None = None  # on sensitivity, for the best cut-off; None for 0.5
plan: str = ""  # the rest of the plan, as in its .toml file

# %%
import metalib
from metalib.notebook import Analysis, at_threshold, page, percent, plots, review, with_se

# %% [markdown]
# ## The studies

# %% tags=["look"]
planned = Analysis.of_notebook(
    data, plan, "thresholds", sheet=sheet, columns=columns, encoding=encoding, where=where,
    incomplete=incomplete, rows=rows, covariate=covariate, formula=formula, interval=interval,
    level=level, order=order, test=test, condition=condition, thresholds=thresholds, model=model,
    transform=transform, random_scale=random_scale, cutoffs=cutoffs, weight=weight,
)  # fmt: skip
studies = planned.table
studies.head(10)

# %% jupyter={"source_hidden": true}
review.sections.size_figures(planned)

# %% tags=["look"]
first = metalib.fit_thresholds(studies, **planned.options)
# Where the MREM gives no curve from numeric cut-offs, the continuous model takes its place.
fit = first if first.options["model"] else review.cutoffs.with_curve(studies, first)
continuous = isinstance(fit, review.cutoffs.ContinuousResult)
fit

# %%
analysis = review.of(studies, fit, order=order, test=test, condition=condition)
shared = {name: fit.options[name] for name in ("thresholds", "interval", "level", "rows")}
forests = {
    j: plots.threshold_forest(
        fit, at_threshold(studies, j, shared["thresholds"]), j, order=analysis.order
    )
    for j in (() if continuous else fit.thresholds[""])
}

# %% jupyter={"source_hidden": true}
report, confidence = review.thresholds, percent(fit.level, None)
page.say(analysis.findings["Evidence"])
review.sections.reading(studies, fit.notes, own=True)
for j, forest in forests.items():
    page.figure(
        forest,
        f"forest-{j}",
        f"""Threshold {report.threshold_name(fit, j)}: the studies with exact {confidence}
        intervals, and the model's summary.""",
        alt=f"Paired forest plots of sensitivity and specificity at threshold {j}.",
    )
review.included.section(fit)
judged = review.sections.risk_of_bias(studies)

# %%
if continuous:
    drawn, alone = review.cutoffs.figures(fit), fit.pooled_alone()
elif fit.has_curve:
    curves = plots.summary_and_studies(fit)
    others = review.thresholds.fit_each_covariance(studies, **shared)

# %% jupyter={"source_hidden": true}
if continuous:
    review.cutoffs.section(fit, drawn, alone)
else:
    page.say(r"""
        ## The summary curve

        The multivariate random-effects model (MREM) gives study $i$ a line of its own, of logit
        sensitivity $\eta$ against logit false-positive rate $\xi$, and a place on it for each
        threshold $j$:

        $$\eta_{ij} = \alpha_i + \beta\,\xi_{ij}, \qquad
          \xi_{ij} = \bar\xi_j + \Delta_i + \delta_{ij}.$$

        The intercept $\alpha_i$ says how well the test does in that study. $\Delta_i$ moves all its
        thresholds together, and $\delta_{ij}$ moves each on its own. Given these, the counts in the
        categories are multinomial, so an empty cell needs no correction.
    """)

# %% jupyter={"source_hidden": true}
if fit.has_curve and not continuous:
    page.say(f"""
        The MREM gives {report.headline(fit)} (@fig:curve). Its slope is
        {with_se(*fit["beta"][:2])}, where 1 would make the curve symmetric.
        {report.tests_sentence(fit.likelihood_ratio_tests())}
    """)
    page.figure(
        curves,
        "curve",
        """**A:** the summary curve. The confidence band is for that curve, and the prediction band
        for the curve of a new study. **B:** each study's observed points, and its own curve as the
        model estimates it.""",
        alt=f"A summary ROC curve and the studies' own curves: {report.headline(fit)}.",
    )
if not continuous:
    page.table(
        report.thresholds_table(fit),
        "thresholds",
        f"Accuracy at each threshold in the typical study, with {confidence} intervals.",
    )
if fit.has_curve and not continuous:
    page.table(report.parameters_table({"Estimate (SE)": fit}), "parameters", "The MREM in full.")
    page.table(
        report.covariances_table(others),
        "covariances",
        "Other covariances of a study's thresholds, and a random slope.",
        note="""A lower Akaike information criterion (AIC) is better. Compound is the default.
        Forms that add nothing, or too many parameters, for this many thresholds are left out.""",
    )

# %% jupyter={"source_hidden": true}
review.sections.intervals(analysis)

# %% [markdown]
# ## Subgroups and meta-regression

# %% jupyter={"source_hidden": true}
explained = review.sections.covariates(analysis, covariate, formula)

# %% [markdown]
# ## Does one study drive the result?

# %% jupyter={"source_hidden": true}
robust = review.sections.influence(analysis)
varied = review.sections.sensitivity(analysis, planned.sensitivities(fit))
grown = review.sections.cumulative(analysis)

# %% jupyter={"source_hidden": true}
results = " ".join(analysis.findings[part] for part in ("Evidence", "Result", "Heterogeneity"))
misfit = review.cutoffs.misfit(fit, alone) if continuous else ""
passages = judged, explained, varied, robust, grown
review.sections.manuscript(analysis.methods, f"{results} {misfit}", *passages)
replaced = {"MREM": first} if fit.model != first.model else {}
review.sections.record({"Main": fit, **replaced, **analysis.further}, planned)

# %% [markdown]
# ## Notes on the methods
#
# The model is fitted by maximum likelihood, with each study's random effects integrated out by
# adaptive quadrature. The bands are pointwise. Beyond the outermost thresholds, both they and the
# area rest on the curve staying straight on the logit scale.

# %% tags=["summary"] jupyter={"source_hidden": true}
review.sections.summary(
    analysis, poor_fit=misfit, covariates=explained, sensitivity_analyses=varied
)
