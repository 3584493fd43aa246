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
prevalence: str | None = None  # for the table per 1,000 people, as in "5%,20%"
plan: str = ""  # the rest of the plan, as in its .toml file

# %%
import metalib
from metalib.notebook import Analysis, page, percent, plots, review

# %% [markdown]
# ## The studies

# %% tags=["look"]
planned = Analysis.of_notebook(
    data, plan, "accuracy", sheet=sheet, columns=columns, encoding=encoding, where=where,
    incomplete=incomplete, rows=rows, covariate=covariate, formula=formula, interval=interval,
    level=level, order=order, test=test, condition=condition, prevalence=prevalence,
)  # fmt: skip
studies = planned.table
studies.head(10)

# %% jupyter={"source_hidden": true}
review.sections.size_figures(planned)

# %% tags=["look"]
fit = metalib.fit_accuracy(studies, **planned.options)
fit

# %%
analysis = review.of(studies, fit, order=order, test=test, condition=condition)
forest = plots.coupled_forest(fit, order=analysis.order)

# %% jupyter={"source_hidden": true}
report, confidence = review.accuracy, percent(fit.level, None)
page.say(f"Here, {report.studies_sentence(fit, analysis.names)} (@fig:forest).")
review.sections.reading(studies, fit.notes, own=True)
page.figure(
    forest,
    "forest",
    f"""The studies in order of {page.text(order or "sensitivity")}, with exact {confidence}
    intervals. Squares grow with the number of people. Diamonds are the pooled estimates, and any
    pale bars the prediction intervals for a new study.""",
    alt=f"Paired forest plots. Pooling gives {report.pooled_phrase(fit)}.",
)
review.included.section(fit)
judged = review.sections.risk_of_bias(studies)

# %% [markdown]
# ## The pooled accuracy
#
# The bivariate model lets the true sensitivity and specificity vary together from study to study.
# In the ROC plane, the confidence region says where the *typical* study lies, and shrinks as
# studies are added. The prediction region says where the *next* study may lie, and does not. The
# hierarchical summary ROC (HSROC) curve is the same fit seen another way: it traces the trade-off
# as if studies differed in their threshold.

# %%
roc = plots.roc_plane(fit)

# %% jupyter={"source_hidden": true}
page.figure(
    roc,
    "roc",
    """The studies in the ROC plane. Circles grow with the number of people. The curve is solid over
    the specificities that were observed, and dotted where it is extrapolated.""",
    alt=f"Sensitivity against one minus specificity. The summary has {report.pooled_phrase(fit)}.",
)
page.table(
    report.summary_table(fit),
    "summary",
    "The pooled estimates.",
    note="""A likelihood ratio multiplies the odds of disease once the result is known. The area
    under the whole curve rests on its extrapolated parts too. A dash marks what these studies
    leave undefined.""",
)

# %% [markdown]
# ## What it means for patients
#
# How far a result can be trusted depends on how common the condition is among the people tested.
# The figures below take the summary sensitivity and specificity to hold at every prevalence.

# %%
predictive = plots.predictive_curves(fit)

# %% jupyter={"source_hidden": true}
usual = "The prevalences include the studies' median, as the nearest whole percentage from 1 to 99."
page.table(
    report.findings_table(fit, report.prevalences_of(prevalence, fit)),
    "per-thousand",
    f"Summary of findings: results per 1,000 people tested, with {confidence} intervals.",
    note=f"The certainty is for the reviewers to judge. {'' if prevalence else usual}",
)
if not prevalence:
    page.advice("Choose other prevalences with `-p prevalence 1%,10%`.")
page.figure(
    predictive,
    "predictive",
    f"Predictive values across prevalence, with {confidence} confidence bands where they exist.",
    alt="The positive predictive value rises with prevalence, and the negative one falls.",
)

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
# ## Does the model matter?
#
# The **binomial** model uses the counts themselves, and is the better choice. The **normal** model,
# which some software fits, works from the observed logits. Separate analyses fix the correlation
# $\rho$ between studies at 0.

# %%
fits = review.accuracy.each_model(fit)

# %% jupyter={"source_hidden": true}
page.table(
    report.models_table(fits),
    "models",
    "Four models of the same studies. The first is that of this report.",
    note=report.methods_note(fits),
)
page.table(
    report.studies_table(fits["Normal, joint"]),
    "studies",
    "The logits from which the normal model works.",
    note="For the logits only, one half is added to all four cells of a study with an empty cell.",
    folded=True,
)

# %% [markdown]
# ## Are small studies different?

# %%
funnel = review.accuracy.deeks_test(fit)

# %% jupyter={"source_hidden": true}
results = f"""{report.results_paragraph(fit, analysis.names)} {analysis.doubts} @fig:forest and
    @fig:roc show the studies, and @tab:per-thousand what the result means for 1,000 people."""
page.say(report.funnel_sentence(funnel))
if not funnel.reason:
    page.figure(
        plots.funnel(funnel),
        "funnel",
        """Deeks's funnel plot. A tilted line means that accuracy varies with size. Publication
        bias is only one possible cause. The test is weak, and is read at the 10% level.""",
        alt="Diagnostic odds ratios against study size, with a regression line.",
    )
passages = checked, judged, explained, varied, robust, grown, report.funnel_passage(funnel)
review.sections.manuscript(analysis.methods, results, *passages)

# %% [markdown]
# ## Parameters for Review Manager

# %% jupyter={"source_hidden": true}
page.table(
    report.revman_table(fit),
    "revman",
    "What RevMan asks for under externally calculated parameters.",
    note=f"The number of studies is {fit.studies}. RevMan draws conventional regions from these.",
)
review.sections.record(fits | analysis.further, planned)

# %% [markdown]
# ## Notes on the methods
#
# Binomial models are fitted by maximum likelihood with adaptive quadrature over both random
# effects, from several starting values. Intervals are formed on the logit or log scale, except the
# profile interval of $\rho$, and the regions in the ROC plane follow the same rule as the
# intervals. When $\rho$ is estimated at ±1, the prediction region can be narrower across the curve
# than the evidence warrants.

# %% tags=["summary"] jupyter={"source_hidden": true}
review.sections.summary(
    analysis, caution=checked, covariates=explained, sensitivity_analyses=varied
)
