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
# # Meta-analysis comparing tests
#
# The tests' sensitivities and specificities pooled together, and the differences between them.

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
condition: str | None = None  # its name, for the prose
bayes: bool | None = None  # whether to add the Bayesian model of two tests
seed: int = 2013  # for the Bayesian model
quick: bool = False  # fewer draws for the Bayesian model
plan: str = ""  # the rest of the plan, as in its .toml file

# %%
import metalib
from metalib.notebook import Analysis, page, percent, plots, review, spoken

# %% [markdown]
# ## The studies

# %% tags=["look"]
planned = Analysis.of_notebook(
    data, plan, "paired", sheet=sheet, columns=columns, encoding=encoding, where=where,
    incomplete=incomplete, rows=rows, covariate=covariate, formula=formula, interval=interval,
    level=level, order=order, condition=condition, bayes=bayes, seed=seed if bayes else None,
    quick=quick or None,
)  # fmt: skip
studies = planned.table
studies.head(10)

# %% jupyter={"source_hidden": true}
review.sections.size_figures(planned)

# %% tags=["look"]
joint = metalib.fit_paired(studies, **planned.options)
joint

# %%
analysis = review.of(studies, joint, order=order, condition=condition)
fit = analysis.main
planes = plots.roc_planes(fit)
forests = {
    measure: plots.measure_forest(fit, measure, order=analysis.order)
    for measure in ("sensitivity", "specificity")
}

# %% jupyter={"source_hidden": true}
report, confidence = review.paired, percent(fit.level, None)
first, second = (page.text(spoken(test)) for test in fit.tests[:2])
page.say(analysis.findings["Evidence"])
review.sections.reading(studies, fit.notes, own=True)
key = f"+− counts those positive on {first} and negative on {second}, and so on."
page.table(
    report.studies_table(fit),
    "studies",
    "Positive results out of those tested, as the studies report them.",
    note=f"{key if len(fit.tests) == 2 and fit.counts.known.any() else ''} A dash marks what is "
    "not reported.",
    folded=fit.rows > 15,
)
for measure, forest in forests.items():
    page.figure(
        forest,
        measure,
        f"""The {measure} of each test, with exact {confidence} intervals. Diamonds are the pooled
        estimates, and any pale bars the prediction intervals for a new study.""",
        alt=f"Forest plots of {measure}. {report.comparison_sentence(fit, measure)}",
    )
page.figure(
    planes,
    "roc",
    "The studies in the ROC plane. In the last panel, which has its own scale, a line joins the "
    "tests of one study.",
    alt="Sensitivity against one minus specificity, for each test and for all tests together.",
)
judged = review.sections.risk_of_bias(studies)

# %% [markdown]
# ## The comparison
#
# The tests are linked at two levels. Between studies, their true sensitivities and specificities
# vary together. Within a study, the same people may have taken both tests. The **multinomial**
# model uses the counts as they are, and needs no correction for empty cells. With three or four
# tests, it adds up the log-likelihoods of all the pairs, which share one set of pooled rates.

# %%
separate = joint.refit(covariance="separate")

# %% jupyter={"source_hidden": true}
note = "A difference in percentage points is the easiest to read. A dash marks what is undefined."
if len(fit.tests) > 2:
    note += " The intervals are not widened for the number of pairs."
page.table(
    report.summary_table(fit),
    "summary",
    f"Each test in a typical study, and the comparisons, with {confidence} intervals.",
    note=note,
)
if len(joint_rates := report.joint_rates_table(fit)):
    page.table(
        joint_rates,
        "joint-rates",
        f"The share of a typical study who are positive on several tests, with {confidence} "
        "intervals.",
        note="They follow from the pooled rates and from how strongly the tests agree.",
    )
gain = page.text(report.widths_sentence(fit, separate))
if gain:
    page.say(f"""
        ### What pairing buys

        {gain} Separate analyses take the two tests' results to be unrelated. @tab:models has both.

        ### Several questions at once

        Each interval so far holds on its own. A reader who scans them all for one that excludes
        zero needs wider ones (@tab:simultaneous). Bonferroni's cover the tests' rates and their
        differences together. Scheffé's cover any comparison at all, even one chosen afterwards.
    """)
    page.table(
        report.simultaneous_table(fit),
        "simultaneous",
        f"Differences in percentage points, with {confidence} intervals of three kinds.",
    )

# %% [markdown]
# ### Other models
#
# A conclusion is safer if it survives a change of model. The structured covariance gives all tests
# the same variances and correlations between studies. The normal approximation works from the
# observed logits. With small groups or empty cells it is biased, and can find a difference that is
# not there.

# %%
others = {"Structured covariance": {"covariance": "structured"}}
defaults = dict.fromkeys(["method", "se", "correction", "correlation", "ridge", "ridge_studies"])
if joint.family == "normal":
    others["Multinomial"] = {**defaults, "model": "multinomial"}
else:
    others["Normal approximation"] = {**defaults, "model": "normal"}
if bayes and len(fit.tests) == 2:
    sampling = {"seed": seed, "draws": review.paired.sampling.QUICK_DRAWS if quick else None}
    sampling |= planned.sampling_options()
    others["Bayesian"] = {**defaults, **sampling, "method": "Bayes", "model": None}
    others["Bayesian"] |= {"interval": None, "simultaneous": None}
fits, remarks = {"Joint": joint, "Separate": separate}, []
for name, changes in others.items():
    try:
        fits[name] = joint.refit(**changes)
    except metalib.MetalibError as error:
        remarks.append(f"{name}: not fitted. {error}")

# %% jupyter={"source_hidden": true}
page.table(
    report.models_table(fits),
    "models",
    f"Other models of {first} and {second}, with {confidence} intervals.",
    note=report.warning(fits),
)
page.notes(remarks + review.sentences.further_notes(fits, fit))
if "Bayesian" in fits:
    page.say(f"{page.text(fits['Bayesian'].definitions[0])} {report.samplers_sentence()}")
    page.figure(
        plots.traces({"Bayesian model": fits["Bayesian"]}),
        "chains",
        "The draws of each pooled rate. Chains that agree look like one band of noise.",
        alt="Trace plots of the pooled rates, each with four chains.",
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
results = f"""{analysis.findings["Evidence"]} {analysis.findings["Result"]} @fig:sensitivity and
    @fig:specificity show the studies, and @tab:summary the comparisons."""
passages = judged, explained, varied, robust, grown
review.sections.manuscript(analysis.methods, results, *passages)
fits |= {"t intervals": joint.with_interval("t"), **analysis.further}
review.sections.record(fits, planned, seeds={"MCMC": seed} if "Bayesian" in fits else {})

# %% [markdown]
# ## Notes on the methods
#
# The multinomial model is fitted by maximum likelihood, with adaptive quadrature over the four
# random effects. It ties the two tests within a study by an odds ratio, one for people with the
# condition and one for those without, which is taken to be the same in every study. Three or
# four tests are fitted by a pairwise composite likelihood, with sandwich standard errors. The
# normal model is fitted by restricted maximum likelihood. Comparisons use the delta method. A test
# that a study does not report is taken to be missing at random.

# %% tags=["summary"] jupyter={"source_hidden": true}
review.sections.summary(
    analysis, covariates=explained, sensitivity_analyses=varied, what_pairing_buys=gain
)
