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
# # Meta-analysis of effect estimates
#
# The pooled value of each outcome, how much it varies, and which studies it rests on.

# %% tags=["parameters"]
data: str = "studies.csv"  # your table, from this notebook's folder
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
where: str | None = None  # the rows to keep, as in "year>=2010"
incomplete: str = "refuse"  # or "drop" a group of which only some numbers are given
rows: str | None = None  # "multilevel", "clustered", or "independent" if each is its own study
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
interval: str | None = None  # such as "wald", as other software gives; None to recommend one
level: float = 0.95
order: str | None = None  # of the studies in forest plots: "label", "year" or a column
effect: str | None = None  # for two arms: "OR", "RR", "RD", "IRR", "MD" or "SMD"
reference: str | None = None  # the arm to compare with
method: str | None = None  # "common", "DL", "REML" or "ML"; None for REML
correlation: float | None = None  # for within-study correlations that the table lacks
primary: str | None = None  # the outcome of interest; None for the first
plan: str = ""  # the rest of the plan, as in its .toml file

# %%
import metalib
from metalib.notebook import Analysis, page, percent, plots, review

# %% [markdown]
# ## The studies

# %% tags=["look"]
planned = Analysis.of_notebook(
    data, plan, "outcomes", sheet=sheet, columns=columns, encoding=encoding, where=where,
    incomplete=incomplete, rows=rows, covariate=covariate, formula=formula, interval=interval,
    level=level, order=order, effect=effect, reference=reference, method=method,
    correlation=correlation, primary=primary,
)  # fmt: skip
studies = planned.table
studies.head(10)

# %% jupyter={"source_hidden": true}
review.sections.size_figures(planned)

# %% tags=["look"]
# Standard errors alone, as in a plan for a review, show only how much a joint analysis would gain.
has_estimates = any(column.endswith("_estimate") for column in studies)
fit = metalib.fit_outcomes(studies, **planned.options) if has_estimates else None
fit

# %% tags=["borrowing"]
if fit:
    borrowing = metalib.borrowing_of_strength(fit, primary=primary)
else:
    borrowing = metalib.borrowing_of_strength(studies, **planned.options)

# %%
names, fits, forests = review.outcomes.names_in(studies), {}, {}
if fit:
    better = planned.plan.analysis.get("better")
    analysis = review.of(studies, fit, order=order, better=better)
    fits = {"Pooled": fit}
    if len(names) > 1:
        fits = {"Separate": review.outcomes.separately(fit), "Joint": fit}
    forests = {
        outcome: review.outcomes.forest(fits, outcome, name, order=analysis.order, better=better)
        for outcome, name in names.items()
    }

# %% jupyter={"source_hidden": true}
report, confidence, recorded = (
    review.outcomes,
    percent(fit.level if fit else level, None),
    dict(reversed(fits.items())),
)
evidence = (
    analysis.findings["Evidence"] if fit else page.text(report.evidence_sentence(studies, names))
)
page.say(evidence)
review.sections.reading(studies, (fit or borrowing).notes, own=True)
for at, (outcome, forest) in enumerate(forests.items()):
    measure = report.measure_name(fit, outcome, names[outcome])
    page.figure(
        forest,
        f"forest-{at}",
        f"""The {page.text(measure)} in each study, with {confidence} intervals.
        {report.forest_key(fit, outcome)}""",
        alt=f"Forest plot of the {measure}, with its pooled value.",
    )
if fit:
    review.included.section(fit)
    if studies.attrs.get("arms") and not better:
        page.advice(
            "If more of this outcome is better, turn “Favours” round with `-p better higher`."
        )

# %% jupyter={"source_hidden": true}
methods, results, passages, gain = "", evidence, [], ""
if fit:
    page.say(f"## The pooled estimates\n\n{analysis.findings['Heterogeneity']}")
    several = " A joint fit uses all outcomes, and a separate fit one." if len(names) > 1 else ""
    scale = ", on the log scale for a ratio" if fit.ratios else ""
    scale += ", on Fisher's z scale for a correlation" if fit.correlations else ""
    pooled = report.pooled_table(fits, names).rename(columns={"Mean (SE)": "Estimate (SE)"})
    page.table(
        pooled if several else pooled.droplevel(1),
        "pooled",
        f"The pooled values, with {review.sentences.interval_name(fit)} intervals.{several}",
        note=f"$\\tau$ is the between-study standard deviation{scale}.",
    )
    if fit.correlated:
        page.table(
            report.between_table(fit, names),
            "between",
            "Between studies: variances on the diagonal, covariances above it, correlations below.",
        )
    if any(map(review.sentences.assumes_correlation, fit.notes)):
        page.figure(
            plots.correlation_sensitivity(fit, names),
            "assumed",
            f"The pooled values and {confidence} intervals at other assumed correlations{scale}.",
            alt="Each pooled value, with a band, against the assumed within-study correlation.",
        )

# %% jupyter={"source_hidden": true}
if fit:
    compared = report.other_methods(analysis)
    checked = review.sections.intervals(analysis)
    page.say("## Subgroups and meta-regression")
    explained = review.sections.covariates(analysis, covariate, formula)
    page.say("## Does one study drive the result?")
    robust = review.sections.influence(analysis)
    varied = review.sections.sensitivity(analysis, planned.sensitivities(fit))
    grown = review.sections.cumulative(analysis)
    lopsided = report.small_studies(fit, names)
    passages = [checked, compared, explained, varied, robust, grown, lopsided]
    methods = analysis.methods
    results += f""" {analysis.findings["Result"]} {analysis.findings["Heterogeneity"]}
        @fig:forest-0 and @tab:included show the studies."""
else:
    review.covariates_section(studies, None, covariate, formula)

# %% [markdown] tags=["borrowing"]
# ## What the outcomes borrow from each other
#
# A joint analysis lets one outcome draw on the others through their correlations. Its
# **efficiency** $E$ is the variance of a pooled value in the joint analysis, divided by its
# variance when that outcome is pooled alone. So $E$ is at most 1, and $1 - E$ is the *borrowing of
# strength*. A study's share of the precision is $T$. Its other outcomes lend the part $B$ of that,
# and $R = B / T$.

# %% tags=["borrowing"]
each = {names[outcome]: borrowing.with_primary(outcome) for outcome in borrowing.outcomes}
shares = plots.contribution_bars([borrowing], [names[borrowing.primary]])

# %% tags=["borrowing"] jupyter={"source_hidden": true}
lending, name = review.borrowing, page.text(names[borrowing.primary])
page.table(
    lending.efficiency_table(each),
    "efficiency",
    f"What the joint analysis does for each outcome ({borrowing.method}).",
)
helped = min(each, key=lambda outcome: each[outcome].efficiency)
gain = f"For {page.text(helped)}, the joint analysis {lending.gain_phrase(each[helped])}."
lender, share = lending.main_lender(each[helped])
source = f" Of that gain, {percent(share, 0)} comes from {page.text(lender)}." if share else ""
page.say(f"{gain} No other outcome gains more.{source}")
page.figure(
    shares,
    "shares",
    f"Each study's share of the precision of {name}, and the part of it that is borrowed.",
    alt="Stacked bars for each study: the share from the outcome itself, and the share borrowed.",
)
page.table(
    lending.studies_table(studies, borrowing),
    "studies",
    f"The studies, and their shares of the precision of {name}.",
    folded=bool(fit),
)
page.table(
    lending.gains_table(borrowing.leave_one_out(), "Rise in variance"),
    "leave-one-out",
    f"The studies that {name} could least afford to lose.",
    folded=bool(fit),
)
lending.unreported_section(borrowing)
if not fit:
    page.figure(
        plots.unknown_correlation(borrowing, names),
        "unknown",
        """Efficiency when one value stands in for the unknown within-study correlations or, if none
        is unknown, for all of them.""",
        alt="Efficiency against an assumed within-study correlation, for each outcome.",
    )
    methods = page.text(" ".join(review.sentences.disclosed([borrowing])))
passages.append(review.Passage(gain, "We measured borrowing of strength", "Copas et al. 2018"))
recorded["borrowing"] = borrowing

# %% jupyter={"source_hidden": true}
review.sections.manuscript(methods, results, *passages)
review.sections.record(recorded | (analysis.further if fit else {}), planned)

# %% [markdown] tags=["borrowing"]
# ## Notes on the methods
#
# Within-study covariances are taken as known, and unreported outcomes as missing at random. If
# outcomes go unreported because of their results, a joint analysis may reduce that bias but does
# not remove it. With random effects, efficiency compares the two analyses at the same $\tau^2$, so
# a separate fit that estimates its own may have a somewhat different standard error.

# %% tags=["summary"] jupyter={"source_hidden": true}
if fit:
    review.sections.summary(
        analysis,
        caution=checked,
        other_methods=compared,
        covariates=explained,
        sensitivity_analyses=varied,
        borrowing_of_strength=gain,
    )
else:
    page.say(f"- **Borrowing of strength.** {gain}\n- **Evidence.** {evidence}")
    review.sections.model_used({"outcomes": borrowing})
    review.sections.account(studies)
