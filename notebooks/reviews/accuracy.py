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
# # Meta-analysis of a test's accuracy
#
# Sensitivity and specificity pooled together, and what they mean for people who take the test.

# %% tags=["parameters"]
data: str = "studies.csv"  # your table
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
level: float = 0.95
prevalence: str | None = None  # for the table per 1,000 people, as in "5%,20%"

# %%
import metalib
from metalib.notebook import page, percent, plots, review

# %% [markdown]
# ## The studies

# %% tags=["look"]
studies = metalib.read(data, "accuracy", sheet=sheet, columns=columns, encoding=encoding)
studies.head(10)

# %% tags=["look"]
fit = metalib.fit_accuracy(studies, level=level)
fit

# %%
normal = metalib.fit_accuracy(studies, model="normal", level=level)
forest = plots.coupled_forest(fit)

# %% jupyter={"source_hidden": true}
report, confidence, analysis = review.accuracy, percent(level, None), review.of(studies, fit)
page.say(f"Here, {report.studies_sentence(fit)} (@fig:forest and @tab:studies).")
review.sections.reading(studies, fit.notes, own=True)
page.figure(
    forest,
    "forest",
    f"""The studies in order of sensitivity, with exact {confidence} intervals. Squares grow with
    the number of people. Diamonds are the binomial model's pooled estimates, and pale bars its
    prediction intervals for a new study.""",
    alt=f"Paired forest plots. Pooling gives {report.pooled_phrase(fit)}.",
)
page.table(
    report.studies_table(normal),
    "studies",
    "The counts, and the logits from which the normal model works.",
    note="For the logits only, one half is added to all four cells of a study with an empty cell.",
    folded=fit.studies > 20,
)

# %% jupyter={"source_hidden": true}
review.sections.risk_of_bias(studies)

# %% [markdown]
# ## The bivariate model
#
# Each study has two true values, here the logits of its sensitivity and specificity. They are
# drawn together from a normal distribution:
#
# $$\begin{pmatrix} \theta_{i1} \\ \theta_{i2} \end{pmatrix} \sim
#   N\!\left( \begin{pmatrix} \mu_1 \\ \mu_2 \end{pmatrix}, \Sigma \right), \qquad
#   \Sigma = \begin{pmatrix} \tau_1^2 & \rho\tau_1\tau_2 \\ \rho\tau_1\tau_2 & \tau_2^2
#   \end{pmatrix}.$$
#
# The *between-study* correlation $\rho$ is what makes this a **joint** analysis. Fixing it at 0
# gives two **separate** ones. Within a study there are again two choices. The **normal** model
# takes the observed logits to be normal around the true ones, with a known covariance $S_i$. The
# **binomial** model uses the counts themselves, and is the better choice for proportions.

# %%
fits = {
    "Normal, separate": metalib.fit_accuracy(studies, model="normal", joint=False, level=level),
    "Normal, joint": normal,
    "Binomial, separate": metalib.fit_accuracy(studies, joint=False, level=level),
    "Binomial, joint": fit,
}

# %% jupyter={"source_hidden": true}
page.table(
    report.models_table(fits),
    "models",
    "Four models of the same studies.",
    note="Normal models are fitted by restricted maximum likelihood, binomial ones by maximum "
    "likelihood.",
)

# %% [markdown]
# ## What it means for the test
#
# @fig:roc shows every study as a point. The confidence region says where the *typical* study
# lies, and shrinks as studies are added. The prediction region says where the *next* study may
# lie, and does not. The hierarchical summary ROC (HSROC) curve is the same fit seen another way:
# it traces the trade-off as if studies differed in their threshold.

# %%
roc = plots.roc_plane(fit)

# %% jupyter={"source_hidden": true}
page.figure(
    roc,
    "roc",
    """The studies in the ROC plane, with the binomial model's summary. Circles grow with the
    number of people. The curve is drawn only over the specificities that were observed.""",
    alt=f"Sensitivity against one minus specificity. The summary has {report.pooled_phrase(fit)}.",
    cover=True,
)
page.table(
    report.summary_table(fit),
    "summary",
    "The binomial model's estimates.",
    note="""A likelihood ratio multiplies the odds of disease once the result is known. A dash
    marks what these studies leave undefined.""",
)
methods, results = report.methods_paragraph(fit), report.results_paragraph(fit)

# %% [markdown]
# ## What it means for patients
#
# How far a result can be trusted depends on how common the disease is among the people tested.
# The figures below take the summary sensitivity and specificity to hold at every prevalence.

# %% jupyter={"source_hidden": true}
page.table(
    report.per_thousand_table(fit, report.prevalences_of(prevalence, fit)),
    "per-thousand",
    f"Of 1,000 people tested, with {confidence} confidence intervals.",
    note=""
    if prevalence
    else """The prevalences include the studies' median, as the nearest whole percentage from 1 to
    99. Choose others with `-p prevalence 1%,10%`.""",
)
page.figure(
    plots.predictive_curves(fit),
    "predictive",
    f"Predictive values across prevalence, with {confidence} confidence bands where they exist.",
    alt="The positive predictive value rises with prevalence, and the negative one falls.",
)

# %% [markdown]
# ## Subgroups and meta-regression

# %% jupyter={"source_hidden": true}
explained = review.sections.covariates(analysis, covariate, formula)

# %% [markdown]
# ## Does one study drive the result?

# %% jupyter={"source_hidden": true}
robust = review.sections.influence(analysis)

# %% [markdown]
# ## Are small studies different?

# %% jupyter={"source_hidden": true}
funnel = report.deeks_test(fit)
page.say(report.funnel_sentence(funnel))
if not funnel.reason:
    page.figure(
        plots.funnel(funnel),
        "funnel",
        """Deeks's funnel plot. A tilted line means that accuracy varies with size. Publication
        bias is only one possible cause. The test is weak, and is read at the 10% level.""",
        alt="Diagnostic odds ratios against study size, with a regression line.",
    )
    methods += " We used Deeks's test for funnel-plot asymmetry."
    results += f" {report.funnel_sentence(funnel)}"
review.sections.manuscript(methods, results, explained, robust)

# %% [markdown]
# ## Parameters for Review Manager

# %% jupyter={"source_hidden": true}
page.table(
    report.revman_table(fit),
    "revman",
    "What RevMan asks for under externally calculated parameters.",
    note=f"The number of studies is {fit.studies}.",
)
page.record(
    {label: each.to_dict() for label, each in reversed(fits.items())}, data={"studies": data}
)

# %% [markdown]
# ## Methods and sources
#
# Binomial models are fitted by maximum likelihood with adaptive quadrature over both random
# effects, and normal models by restricted maximum likelihood, each from several starting values.
# Intervals are Wald intervals on the logit or log scale, except the profile interval of $\rho$.
# The confidence region takes its radius from $\chi^2_2$. For $k$ studies, the prediction region
# uses $F_{2,\,k-2}$ and prediction intervals use $t_{k-2}$. When $\rho$ is estimated at ±1, the
# prediction region is narrower across the curve than the evidence warrants. HSROC parameters are
# converted from the bivariate fit as Harbord and colleagues describe.
#
# - Harbord RM, Deeks JJ, Egger M, Whiting P, Sterne JAC. A unification of models for meta-analysis
#   of diagnostic accuracy studies. *Biostatistics* 2007;8:239–51.

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"""
    - **Result.** The test has {report.pooled_phrase(fit)}.
    - **Evidence.** In all, {report.studies_sentence(fit)}.
    - **Heterogeneity.** {report.heterogeneity_sentence(fit)}
""")
review.sections.model_used({"accuracy": fit})
