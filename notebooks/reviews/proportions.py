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
# # Meta-analysis of a proportion
#
# The pooled proportion, how much it varies between studies, and how firm the result is.

# %% tags=["parameters"]
data: str = "studies.csv"  # your table
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
level: float = 0.95

# %%
import metalib
from metalib.notebook import page, percent, plots, review

# %% [markdown]
# ## The studies

# %% tags=["look"]
studies = metalib.read(data, "proportions", sheet=sheet, columns=columns, encoding=encoding)
studies.head(10)

# %% tags=["look"]
fit = metalib.fit_proportions(studies, interval="profile", level=level)
fit

# %%
normal = metalib.fit_proportions(
    studies, model="normal", correct="all", interval="wald", level=level
)
forest = plots.proportions_forest({"binomial": fit, "normal": normal}, "proportion")

# %% jupyter={"source_hidden": true}
report, confidence, analysis = review.proportions, percent(level, None), review.of(studies, fit)
page.say(report.studies_sentence(fit, "proportion"))
review.sections.reading(studies, fit.notes, own=True)
key = """Squares grow with the study's weight, and open circles are the binomial model's estimates
    for each study. Diamonds are pooled estimates; the pale bar is the prediction interval."""
if not fit.modelled:
    key = "The first diamond takes all participants as one sample, and its interval is exact."
page.figure(
    forest,
    "forest-proportion",
    f"The proportion in each study, with exact {confidence} intervals. {key}",
    alt=f"Forest plot. {report.pooled_sentence(fit, 'proportion')}",
)

# %% [markdown]
# ## How much do the studies differ?
#
# The confidence interval is for the typical study. The prediction interval is for the true
# proportion in a new one, and is the better guide to heterogeneity. The normal approximation in
# the forest plot is there for comparison with other software; it is biased towards 50%.

# %% jupyter={"source_hidden": true}
page.table(report.summary_table(fit), "estimates", "The pooled proportion and its heterogeneity.")
page.table(report.studies_table(fit), "studies", "The studies.", folded=True)

# %% [markdown]
# ## Subgroups and meta-regression

# %% jupyter={"source_hidden": true}
explained = review.sections.covariates(analysis, covariate, formula)

# %% [markdown]
# ## Does one study drive the result?

# %% jupyter={"source_hidden": true}
robust = review.sections.influence(analysis)

# %% jupyter={"source_hidden": true}
evidence, result = report.evidence_sentence(fit), report.pooled_sentence(fit, "proportion")
methods = report.methods_sentence({"proportion": fit})
review.sections.manuscript(methods, f"{evidence} {result}", explained, robust)
fits = {"Main": fit, "Normal approximation": normal}
page.record({label: each.to_dict() for label, each in fits.items()}, data={"studies": data})

# %% [markdown]
# ## Methods and sources
#
# The binomial model is fitted by maximum likelihood with adaptive Gauss–Hermite quadrature.
# Intervals for single studies are Clopper and Pearson's. $I^2$ is $\tau^2 / (\tau^2 + v)$, where
# $v$ is Higgins and Thompson's typical variance of the observed logits, with one half added where
# a cell is empty. It describes the precision of these studies as much as their differences.
#
# - Hamza TH, van Houwelingen HC, Stijnen T. The binomial distribution of meta-analysis was
#   preferred to model within-study variability. *J Clin Epidemiol* 2008;61:41–51.

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"- **Result.** {result}\n- **Evidence.** {evidence}")
review.sections.model_used({"proportion": fit})
