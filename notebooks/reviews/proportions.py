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
# # Meta-analysis of a proportion or rate
#
# The pooled value, how much it varies between studies, and how firm the result is.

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
condition: str | None = None  # what the studies counted, for the prose
plan: str = ""  # the rest of the plan, as in its .toml file

# %%
import metalib
from metalib.notebook import Analysis, page, percent, plots, review

# %% [markdown]
# ## The studies

# %% tags=["look"]
planned = Analysis.of_notebook(
    data, plan, "proportions", sheet=sheet, columns=columns, encoding=encoding, where=where,
    incomplete=incomplete, rows=rows, covariate=covariate, formula=formula, interval=interval,
    level=level, order=order, condition=condition,
)  # fmt: skip
studies = planned.table
studies.head(10)

# %% jupyter={"source_hidden": true}
review.sections.size_figures(planned)

# %% tags=["look"]
fit = metalib.fit_proportions(studies, **planned.options)
fit

# %%
analysis = review.of(studies, fit, order=order, condition=condition)
measure = analysis.quantities[0].name.lower()
forest = plots.proportions_forest({fit.family: fit}, measure, order=analysis.order)

# %% jupyter={"source_hidden": true}
report, confidence = review.proportions, percent(fit.level, None)
page.say(report.studies_sentence(fit, measure))
review.sections.reading(studies, fit.notes, own=True)
key = """Squares grow with the study's weight, and open circles are the model's estimates for each
    study. The diamond is the pooled estimate, and any pale bar the prediction interval."""
if not fit.modelled:
    key = "The diamond takes all the studies as one sample, and its interval is exact."
page.figure(
    forest,
    f"forest-{measure}",
    f"The {measure} in each study, with exact {confidence} intervals. {key}",
    alt=f"Forest plot. {report.pooled_sentence(fit, measure)}",
)

# %% [markdown]
# ## How much do the studies differ?
#
# The confidence interval is for the typical study. The prediction interval is for the true
# value in a new one, and is the better guide to heterogeneity.

# %%
others = {}
if fit.family != "normal":
    others["Normal approximation"] = fit.refit(
        model="normal", correct="all", interval="wald", method=None, nodes=None, tau2_interval=None
    )

# %% jupyter={"source_hidden": true}
page.table(report.summary_table(fit), "estimates", f"The pooled {fit.term} and its heterogeneity.")
for normal in others.values():
    page.say(report.approximation_sentence(fit, normal))
page.table(report.studies_table(fit), "studies", "The studies.", folded=True)

# %% jupyter={"source_hidden": true}
checked = review.sections.intervals(analysis)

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

# %% [markdown]
# ## Are small studies different?
#
# The standard error of a proportion or a rate depends on its value, so the usual funnel plot and
# its tests show asymmetry where there is no bias. The figure uses the size of each study instead.
# A trend in it can come from differences between the populations as well as from publication bias.

# %%
sizes = plots.size_plot(fit, measure)

# %% jupyter={"source_hidden": true}
page.figure(
    sizes,
    "sizes",
    f"Each study's {measure} against its size. The line marks the pooled {measure}.",
    alt=f"A scatter plot of the studies' sizes against their {fit.term}s.",
)
results = f"""{analysis.findings["Evidence"]} {analysis.findings["Result"]}
    @fig:forest-{measure} shows the studies."""
passages = checked, explained, varied, robust, grown
review.sections.manuscript(analysis.methods, results, *passages)
review.sections.record({"Main": fit, **others, **analysis.further}, planned)

# %% [markdown]
# ## Notes on the methods
#
# A binomial or Poisson model is fitted by maximum likelihood with adaptive Gauss–Hermite
# quadrature. Intervals for single studies are exact. $I^2$ is $\tau^2 / (\tau^2 + v)$, where $v$ is
# Higgins and Thompson's typical variance of the observed logits or log rates, with one half added
# where a cell is empty. It describes the precision of these studies as much as their differences.

# %% tags=["summary"] jupyter={"source_hidden": true}
review.sections.summary(
    analysis, caution=checked, covariates=explained, sensitivity_analyses=varied
)
