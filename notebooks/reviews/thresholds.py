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
data: str = "studies.csv"  # your table
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
level: float = 0.95
thresholds: str | None = None  # the cut-offs to use, such as "10,20,30"

# %%
import metalib
from metalib.notebook import at_threshold, page, percent, plots, review, with_se

# %% [markdown]
# ## The studies

# %% tags=["look"]
studies = metalib.read(data, "thresholds", sheet=sheet, columns=columns, encoding=encoding)
studies.head(10)

# %% tags=["look"]
fit = metalib.fit_thresholds(studies, thresholds=thresholds, level=level)
fit

# %% jupyter={"source_hidden": true}
report, confidence = review.thresholds, percent(level, None)
analysis = review.of(studies, fit, thresholds=thresholds)
page.say(report.evidence_sentence(fit))
review.sections.reading(studies, fit.notes, own=True)

# %% [markdown]
# ## A model for all thresholds
#
# The multivariate random-effects model (MREM) gives study $i$ a line of its own, of logit
# sensitivity $\eta$ against logit false-positive rate $\xi$, and a place on it for each
# threshold $j$:
#
# $$\eta_{ij} = \alpha_i + \beta\,\xi_{ij}, \qquad \xi_{ij} = \bar\xi_j + \Delta_i + \delta_{ij}.$$
#
# The intercept $\alpha_i$ says how well the test does in that study. $\Delta_i$ moves all its
# thresholds together, and $\delta_{ij}$ moves each on its own. All three are normal, and
# $\alpha_i$ may be correlated with $\Delta_i$. That correlation is estimated, not assumed.
# Given these, the counts in the categories are multinomial, so an empty cell needs
# no correction.

# %% [markdown]
# ## The summary curve

# %%
curves = plots.summary_and_studies(fit) if fit.has_curve else None

# %% jupyter={"source_hidden": true}
if fit.has_curve:
    page.say(f"""
        The MREM gives {report.headline(fit)} (@fig:curve-0). Its slope is
        {with_se(*fit["beta"][:2])}, where 1 would make the curve symmetric.
        {report.tests_sentence(fit.likelihood_ratio_tests())}
    """)
    page.figure(
        curves,
        "curve-0",
        """**A:** the summary curve. The confidence band is for that curve, and the prediction band
        for the curve of a new study. **B:** each study's observed points, and its own curve as the
        model estimates it.""",
        alt=f"A summary ROC curve and the studies' own curves: {report.headline(fit)}.",
    )
page.table(
    report.thresholds_table(fit),
    "thresholds-0",
    f"Accuracy at each threshold in the typical study, with {confidence} intervals.",
)
if fit.has_curve:
    page.table(
        report.covariances_table(
            report.fit_each_covariance(studies, thresholds=thresholds, level=level)
        ),
        "covariances-0",
        "Other covariances of a study's thresholds, and a random slope.",
        note="""A lower Akaike information criterion (AIC) is better. Compound is the model above.
        Forms that add nothing, or too many parameters, for this many thresholds are left out.""",
    )
    page.table(report.parameters_table({"Estimate (SE)": fit}), "parameters", "The MREM in full.")

# %% [markdown]
# ## The studies at each threshold

# %% jupyter={"source_hidden": true}
for threshold in fit.thresholds[""]:
    page.figure(
        plots.threshold_forest(fit, at_threshold(studies, threshold, thresholds), threshold),
        f"forest-{threshold}",
        f"""Threshold {report.threshold_name(fit, threshold)}: the studies with exact {confidence}
        intervals, and the model's summary.""",
        alt=f"Paired forest plots of sensitivity and specificity at threshold {threshold}.",
    )

# %% [markdown]
# ## Subgroups and meta-regression

# %% jupyter={"source_hidden": true}
explained = review.sections.covariates(analysis, covariate, formula)

# %% [markdown]
# ## Does one study drive the result?

# %% jupyter={"source_hidden": true}
robust = review.sections.influence(analysis)

# %% jupyter={"source_hidden": true}
review.sections.manuscript(
    report.methods_paragraph(fit), report.results_paragraph(fit), explained, robust
)
page.record({"Main": fit.to_dict()}, data={"studies": data})

# %% [markdown]
# ## Methods and sources
#
# The MREM is fitted by maximum likelihood, with each study's intercept and all its thresholds
# integrated out by adaptive quadrature. Normal thresholds can cross, and the likelihood is zero
# where they do; the nodes are placed so as to respect that edge. Intervals are Wald intervals. The
# bands are pointwise, and beyond the outermost thresholds both they and the area rest on the line
# staying straight.
#
# - Hamza TH, Arends LR, van Houwelingen HC, Stijnen T. Multivariate random effects meta-analysis
#   of diagnostic tests with multiple thresholds. *BMC Med Res Methodol* 2009;9:73.

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"""
    - **Result.** The test has {report.headline(fit)}. @tab:thresholds-0 gives each threshold.
    - **Evidence.** {report.evidence_sentence(fit)}
    - **Heterogeneity.** {report.heterogeneity_sentence(fit)}
""")
review.sections.model_used({"thresholds": fit})
