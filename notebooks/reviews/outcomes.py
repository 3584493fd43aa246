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
data: str = "studies.csv"  # your table
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
level: float = 0.95
primary: str | None = None  # the outcome of interest; None for the first
method: str | None = None  # "common", "DL", "REML" or "ML"; None for REML if there are estimates
correlation: float | None = None  # for within-study correlations that the table lacks

# %%
import metalib
from metalib.notebook import number, page, percent, plots, review

# %% [markdown]
# ## The studies

# %% tags=["look"]
studies = metalib.read(data, "outcomes", sheet=sheet, columns=columns, encoding=encoding)
studies.head(10)

# %% tags=["look"]
names = review.outcomes.names_in(studies)
has_estimates = any(column.endswith("_estimate") for column in studies)
method = method or ("REML" if has_estimates else "common")
fits, pooled = {}, {}
if has_estimates:
    if len(names) > 1:
        pooled["Separate"] = review.outcomes.fit_separately(studies, method=method, level=level)
    joint = metalib.fit_outcomes(studies, method=method, correlation=correlation, level=level)
    pooled["Joint" if pooled else "Pooled"] = joint
    fits |= reversed(pooled.items())

# %% tags=["borrowing"]
main = metalib.borrowing_of_strength(
    studies, primary=primary, method=method, correlation=correlation
)
each = {outcome: main.with_primary(outcome) for outcome in main.outcomes}
fits["borrowing"] = main

# %% tags=["borrowing"] jupyter={"source_hidden": true}
name, gain_phrase = page.text(names[main.primary]), review.borrowing.gain_phrase

# %% jupyter={"source_hidden": true}
confidence = percent(level, None)

# %% jupyter={"source_hidden": true}
evidence = review.outcomes.evidence_sentence(studies, names)
page.say(page.text(evidence))

# %% jupyter={"source_hidden": true}
review.sections.reading(studies, next(iter(fits.values())).notes, own=True)

# %% jupyter={"source_hidden": true}
if has_estimates:
    page.say("## The pooled estimates")
    page.table(
        review.outcomes.pooled_table(pooled, names),
        "pooled",
        f"Pooled values ({joint.method}). A joint fit uses all outcomes, and a separate fit one.",
        note="$\\tau$ is the between-study standard deviation.",
    )
    for at, outcome in enumerate(names):
        page.figure(
            plots.outcome_forest(pooled, outcome, names[outcome]),
            f"forest-{at}",
            f"The studies that report {page.text(names[outcome])}, with {confidence} intervals.",
            alt=f"Forest plot of {names[outcome]}, with its pooled value.",
        )
    if len(names) > 1 and joint.model != "common effect":
        page.table(
            review.outcomes.between_table(joint, names),
            "between",
            "Between studies: variances on the diagonal, covariances above it, correlations below.",
        )

# %% jupyter={"source_hidden": true}
explained = robust = ""
if has_estimates:
    analysis = review.of(studies, joint, correlation=correlation)
    page.say("## Subgroups and meta-regression")
    explained = review.sections.covariates(analysis, covariate, formula)
    page.say("## Does one study drive the result?")
    robust = review.sections.influence(analysis)
elif covariate or formula:
    page.notes(["The table has no estimates, so there is nothing for a covariate to explain."])
methods = review.outcomes.methods_paragraph(joint) if has_estimates else ""
findings = [
    review.outcomes.pooled_sentence(joint, o, page.text(names[o])) for o in names if has_estimates
]

# %% [markdown] tags=["borrowing"]
# ## How much is borrowed
#
# Ordinary pooling weights each study by one over its variance. A joint analysis does the same with
# matrices. Write $V_i$ for the table of variances and covariances of study $i$'s estimates; with
# random effects it includes those between studies. The pooled values then have the covariance
# $\Omega = (\sum_i V_i^{-1})^{-1}$, whose top left entry $\Omega_{11}$ is the variance of the
# first, or *primary*, outcome. The **efficiency** compares it with what pooling that outcome alone
# would give:
#
# $$E = \frac{\text{variance, jointly}}{\text{variance, alone}}
#     = \Omega_{11} \sum_i \frac{1}{V_{i,11}}.$$
#
# $E$ is at most 1, and $1 - E$ is the **borrowing of strength**. If $n$ studies report the primary
# outcome, the others are worth as much as $n(1 - E)/E$ more of them. No estimate enters these
# formulas, so they can be used before any result is known.

# %% tags=["borrowing"] jupyter={"source_hidden": true}
page.table(
    review.borrowing.efficiency_table({names[outcome]: found for outcome, found in each.items()}),
    "efficiency",
    f"What the joint analysis does for each outcome ({main.method}).",
)
page.say(
    " ".join(
        f"For {page.text(names[outcome])}, the joint analysis {gain_phrase(found)}."
        for outcome, found in each.items()
    )
    + " Borrowing need not be mutual."
)

# %% [markdown] tags=["borrowing"]
# ## Who lends
#
# A study's share of the precision is $T_i = [\Omega V_i^{-1} \Omega]_{11} / \Omega_{11}$, its
# weight in the joint analysis. Part of that comes from its primary outcome. The rest, $B_i$, is
# what its other outcomes lend, and $R_i = B_i / T_i$ is the lent fraction. The $T_i$ add up to 1,
# and the $B_i$ to $1 - E$.

# %% tags=["borrowing"] jupyter={"source_hidden": true}
page.table(
    review.borrowing.studies_table(studies, main),
    "studies",
    f"The studies, and their shares of the precision of {name}.",
    folded=main.studies > 25,
)

# %% [markdown] tags=["borrowing"]
# A strong correlation is not enough to make a study lend. If all studies had the same $V_i$, up to
# their size, there would be no borrowing at all, however strong the correlation. What counts is
# being *unusual*. For two outcomes with standard errors $\sigma_i$ and $\nu_i$ and correlation
# $\rho_i$, the **borrowing-of-strength plot** shows this. It sets
#
# $$w_i = \sqrt{\frac{\Omega_{11}}{1 - \rho_i^2}}\,\frac{\rho_i}{\sigma_i}
#   \quad\text{against}\quad
#   \hat w_i = \sqrt{\frac{\Omega_{11}}{1 - \rho_i^2}}\,\frac{\Omega_{12}}{\Omega_{11}\nu_i},$$
#
# which is what $w_i$ would be if the study were like the rest. Then $B_i = (w_i - \hat w_i)^2$.

# %% tags=["borrowing"] jupyter={"source_hidden": true}
extra = "" if len(each) == 2 else " With more than two outcomes, that is only part of $B_i$."
page.figure(
    plots.borrowing_plots(list(each.values()), list(names.values())),
    "plot",
    f"""Borrowing-of-strength plots. A study lends the square of its orange line.{extra} Points
    that typically lie at the edge of the band would give $E = 0.9$.""",
    alt="Studies scattered about a diagonal line; those furthest from it lend most.",
    cover=True,
)
most_helped = min(each.values(), key=lambda found: found.efficiency)
compared = {found.primary: found for found in (main, most_helped)}
page.figure(
    plots.contribution_bars(list(compared.values()), [names[outcome] for outcome in compared]),
    "shares",
    "Each study's share $T_i$ of the precision, and the part $B_i$ of it that is borrowed.",
    alt="Stacked bars for each study: the share from the outcome itself, and the share borrowed.",
)
lender, share = review.borrowing.main_lender(most_helped)
helped = page.text(names[most_helped.primary])
if share:
    page.say(f"""
        The outcome that gains most is {helped}, and {percent(share, 0)} of that gain comes from
        study {page.text(lender)} (@fig:plot and @fig:shares). A study lends nothing exactly when
        its other outcomes regress on the primary one as they do in the average study:
        $V_{{i,12}} / V_{{i,11}} = \\Omega_{{12}} / \\Omega_{{11}}$. Its size plays no part in that.
    """)

# %% [markdown] tags=["borrowing"]
# ## Which study to chase
#
# $T_i$ is roughly the rise in variance if study $i$ were lost, or the fall if another like it were
# added. That is a large-sample approximation, so we give the exact change beside it. All of these
# hold the between-study covariance fixed.

# %% tags=["borrowing"] jupyter={"source_hidden": true}
page.table(
    review.borrowing.gains_table(main.leave_one_out(), "Rise in variance"),
    "leave-one-out",
    f"The studies that {name} could least afford to lose.",
)
wanted = main.missing_outcomes()
assumption = """The missing standard error and correlations are assumed to be like those of the
    studies that report that outcome."""
if len(wanted):
    page.table(
        review.borrowing.gains_table(wanted, "Fall in variance"),
        "chase",
        f"Unreported outcomes, ranked by what obtaining each one would do for {name}.",
        note=assumption,
    )

# %% [markdown] tags=["borrowing"]
# ## When the correlations are unknown
#
# Within-study correlations are seldom published. A sensible first step is to give all studies the
# same one, and to vary it. For two outcomes, borrowing then comes down to a simple regression: a
# study lends if its primary outcome is more or less precise than its other outcome would predict.

# %% tags=["borrowing"] jupyter={"source_hidden": true}
page.figure(
    plots.unknown_correlation(main, names),
    "unknown",
    """Efficiency when one value stands in for the unknown correlations or, if none is unknown, for
    all of them. The between-study covariance is held fixed. With two complete outcomes and a common
    effect, the curves coincide.""",
    alt="Efficiency against an assumed within-study correlation, for each outcome.",
)
guesses = main.correlation_sensitivity([0, 0.2, 0.4, 0.6, 0.8])[main.primary]
page.say(f"""
    For {name}, assumed correlations from {guesses.index.min():g} to {guesses.index.max():g} give
    efficiencies between {number(guesses.min(), 3)} and {number(guesses.max(), 3)} (@fig:unknown).
    This is a guide and not a bound: correlations that differ between studies can make them lend
    more, or less.
""")

# %% tags=["borrowing"] jupyter={"source_hidden": true}
methods += " We measured borrowing of strength as Copas and colleagues (2018) describe."
findings.append(f"For {helped}, which gains most, the joint analysis {gain_phrase(most_helped)}.")
if has_estimates and any("was assumed" in note for note in joint.notes):
    page.figure(
        plots.correlation_sensitivity(joint, names),
        "assumed",
        f"The pooled values and {confidence} intervals over a range of assumed correlations.",
        alt="Each pooled value, with a band, against the assumed within-study correlation.",
    )

# %% jupyter={"source_hidden": true}
review.sections.manuscript(methods, " ".join([page.text(evidence), *findings]), explained, robust)
page.record({label: fit.to_dict() for label, fit in fits.items()}, data={"studies": data})

# %% [markdown] tags=["borrowing"]
# ## Methods and sources
#
# Within-study covariances are taken as known, and unreported outcomes as missing at random. If
# outcomes go unreported because of their results, a joint analysis may reduce that bias but does
# not remove it. With random effects, efficiency compares the two analyses at the same $\tau^2$, so
# a separate fit that estimates its own may have a somewhat different standard error.
#
# - Copas JB, Jackson D, White IR, Riley RD. The role of secondary outcomes in multivariate
#   meta-analysis. *J R Stat Soc C* 2018;67:1177–1205.

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say("\n".join(f"- {finding}" for finding in [*findings, page.text(evidence)]))
review.sections.model_used({"outcomes": next(iter(fits.values()))})
