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
data: str = "studies.csv"  # your table
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
level: float = 0.95
bayes: bool | None = None  # whether to add the Bayesian model of two tests
seed: int = 2013
quick: bool = False  # fewer draws for the Bayesian model

# %%
import metalib
from metalib.notebook import check_seed, page, percent, plots, review

# %% [markdown]
# ## The studies

# %% tags=["look"]
studies = metalib.read(data, "paired", sheet=sheet, columns=columns, encoding=encoding)
studies.head(10)

# %% tags=["look"]
fit = metalib.fit_paired(studies, level=level)
separate = metalib.fit_paired(studies, covariance="separate", level=level)
fit

# %% jupyter={"source_hidden": true}
check_seed(seed)
report, confidence, analysis = review.paired, percent(level, None), review.of(studies, fit)
fits = {"Joint": fit, "Separate": separate}
first, second = map(page.text, fit.tests[:2])
measures = ("sensitivity", "specificity")
sampled = bayes and report.sampling.available()
draws = report.sampling.QUICK_DRAWS if quick else report.sampling.DRAWS

# %% jupyter={"source_hidden": true}
several = (fit.counts.totals > 0).any(1).sum(1) > 1
page.say(f"""
    {report.studies_sentence(fit)} @tab:studies has the counts. @fig:roc shows each study's
    true-positive rate (TPR, the sensitivity) and false-positive rate (FPR, one minus the
    specificity). @fig:logits shows how the rates of {first} and {second} move together from study
    to study.
""")
key = f"+− counts those positive on {first} and negative on {second}, and so on."
has_cells = len(fit.tests) == 2 and fit.counts.known.any()
page.table(
    report.studies_table(fit, several if several.any() else ~several),
    "studies",
    "Positive results out of those tested, as the studies report them.",
    note=f"{key if has_cells else ''} A dash marks what is not reported.",
    folded=several.tolist().count(True) > 30,
)
if several.any() and not several.all():
    page.table(
        report.studies_table(fit, ~several),
        "single",
        "The studies that report one test only.",
        folded=several.tolist().count(False) > 10,
    )

# %% jupyter={"source_hidden": true}
review.sections.reading(studies, fit.notes, own=True)

# %% jupyter={"source_hidden": true}
page.figure(
    plots.roc_planes(fit),
    "roc",
    "The studies in the ROC plane. In the last panel, which has its own scale, a line joins the "
    "tests of one study.",
    alt="Sensitivity against one minus specificity, for each test and for all tests together.",
)
page.figure(
    plots.logit_pairs(fit),
    "logits",
    """Observed logits of a positive result. Circles are studies with all four rates, and crosses
    the others. A rate of 0 or 100% has one half added to its counts.""",
    alt="Six scatter plots, one for each pair among the two tests' true and false positive rates.",
)

# %% jupyter={"source_hidden": true}
for measure in measures:
    page.figure(
        plots.measure_forest(fit, measure),
        measure,
        f"""The {measure} of each test, with exact {confidence} intervals. Diamonds are the pooled
        estimates, and pale bars the prediction intervals for a new study.""",
        alt=f"Forest plots of {measure}. {report.comparison_sentence(fit, measure)}",
    )

# %% [markdown]
# ## A joint model
#
# The tests are linked at two levels. *Between* studies, each study's true logits, a sensitivity
# and a specificity for every test, are drawn together:
#
# $$\theta_i \sim N(\mu, \Sigma).$$
#
# *Within* a study, the diseased fall into four cells: positive on both tests, on the first only,
# on the second only, or on neither. So do the healthy. The two rates $p_A$ and $p_B$ fix the
# margins of that table, and one more number fixes its inside. There are two ways to go on.
#
# The **multinomial** model uses the counts themselves. Our default for two tests takes the extra
# number to be an odds ratio, one for the diseased and one for the healthy:
#
# $$\psi = \frac{p_{++}\,p_{--}}{p_{+-}\,p_{-+}}.$$
#
# Any two rates and any $\psi$ give four valid probabilities, so the model can be fitted by maximum
# likelihood. Where a study gives only the margins, we add up the probabilities of all the tables
# that it could have had. Nothing is filled in.
#
# The **normal** model, the default from three tests on, takes the observed logits to be normal
# around the true ones. Among $n$ people, their covariance is
#
# $$\operatorname{cov}(\operatorname{logit} \hat p_A, \operatorname{logit} \hat p_B) \approx
#   \frac{p_{++} - p_A\,p_B}{n\,p_A (1 - p_A)\,p_B (1 - p_B)}.$$
#
# With two tests it also pools the logit of $p_{++}$, the joint rate. It needs a correction for
# empty cells, and a guess at the correlation where a study gives only the margins.

# %% [markdown]
# ## The comparison
#
# @tab:summary gives each test's accuracy in a typical study, and compares the tests on four scales.
# A difference in percentage points is the easiest to read.

# %% jupyter={"source_hidden": true}
page.table(
    report.summary_table(fit),
    "summary",
    f"The joint analysis, with {confidence} intervals.",
    note=f"The model is the {fit.model} one, by {fit.method}. A dash marks what is undefined.",
)
sentences = (report.comparison_sentence(fit, measure) for measure in measures)
findings = [page.text(sentence) for sentence in sentences if sentence]
methods, results = page.text(report.methods_sentence(fit)), " ".join(findings)

# %% jupyter={"source_hidden": true}
gain = report.widths_sentence(fit, separate)
if gain:
    page.say(f"""
        ### What pairing buys

        @fig:pairing sets the joint analysis beside one bivariate analysis of each test.
        {page.text(gain)} The variance of a difference is the sum of the two variances less twice
        their covariance, and separate analyses take that covariance to be zero.
    """)
    page.figure(
        plots.pairing_gain(separate, fit),
        "pairing",
        f"""The rates of {first} and {second} and their difference, with {confidence} intervals,
        when each test is pooled on its own and when they are pooled together.""",
        alt=f"Intervals from separate and from joint analyses. {gain}",
        cover=True,
    )
    page.say("""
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

# %% jupyter={"source_hidden": true}
others = {"Structured covariance": {"covariance": "structured"}, "t intervals": {"interval": "t"}}
if len(fit.tests) == 2:
    others["Normal approximation"] = {"model": "normal"}
    if sampled:
        others["Bayesian"] = {"method": "Bayes", "seed": seed, "draws": draws}
remarks = [report.sampling.MISSING] if bayes and not sampled and len(fit.tests) == 2 else []
for name, options in others.items():
    try:
        fits[name] = metalib.fit_paired(studies, level=level, **options)
    except metalib.MetalibError as error:
        remarks.append(f"{name}: not fitted. {error}")
page.say("""
    ### Other models

    A conclusion is safer if it survives a change of model (@tab:models). The structured covariance
    gives all tests the same variances and correlations between studies. The $t$ intervals allow
    for the number of studies, and hold their level better when there are few.
""")
page.table(
    report.models_table(fits),
    "models",
    f"The same studies under other models, with {confidence} intervals.",
    note=report.warning(fits),
)
remarks += [
    f"{name}: {note}" for name in fits for note in fits[name].notes if note not in fit.notes
]
page.notes(remarks)
if "Bayesian" in fits:
    page.say(page.text(fits["Bayesian"].definitions[0]))
    page.figure(
        plots.traces({"Bayesian model": fits["Bayesian"]}),
        "chains",
        "The draws of each pooled rate. Chains that agree look like one band of noise.",
        alt="Trace plots of the pooled rates, each with four chains.",
    )

# %% [markdown]
# ## Subgroups and meta-regression

# %% jupyter={"source_hidden": true}
page.say(f"Differences from here on are {first} minus {second}, in percentage points.")
explained = review.sections.covariates(analysis, covariate, formula)

# %% [markdown]
# ## Does one study drive the result?

# %% jupyter={"source_hidden": true}
review.sections.manuscript(methods, results, explained, review.sections.influence(analysis))

# %% jupyter={"source_hidden": true}
page.record(
    {name: each.to_dict() for name, each in fits.items()},
    seeds={"MCMC": seed} if "Bayesian" in fits else {},
    data={"studies": data},
)

# %% [markdown]
# ## Methods and sources
#
# The multinomial model is fitted by maximum likelihood, with adaptive quadrature over the four
# random effects. Its odds ratios are taken to be the same in every study. The normal model is
# fitted by restricted maximum likelihood. Both start from several places, and their intervals are
# Wald intervals, with the delta method for comparisons. A test that a study does not report is
# taken to be missing at random. Bayesian fits use NumPyro's No-U-Turn sampler, and report
# posterior medians with central intervals.
#
# - Plackett RL. A class of bivariate distributions. *J Am Stat Assoc* 1965;60:516–22.
# - Trikalinos TA, et al. *Methods for the Joint Meta-Analysis of Multiple Tests.* Agency for
#   Healthcare Research and Quality, 2013.

# %% jupyter={"source_hidden": true}
if "Bayesian" in fits:
    page.say(report.samplers_sentence())

# %% tags=["summary"] jupyter={"source_hidden": true}
bullets = findings + [f"**What pairing buys.** {page.text(gain)}"] * bool(gain)
page.say("\n".join(f"- {bullet}" for bullet in bullets))

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"- **Evidence.** {report.studies_sentence(fit)}")
review.sections.model_used({"paired": fit})
