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

# %% [markdown] tags=["paper"]
# # Borrowing of strength: which study is worth chasing?
#
# A joint analysis lets secondary outcomes sharpen the estimate of a primary one, sometimes a lot
# and often hardly at all. Standard errors and correlations are enough to tell which, and to find
# the studies that make the difference.

# %% [markdown] tags=["review"]
# # Meta-analysis of effect estimates
#
# The pooled value of each outcome, how much it varies, and which studies it rests on.

# %% tags=["parameters"]
data: str | None = None  # a table of your own; None for the bundled one
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
primary: str | None = None  # the outcome of interest; None for the first
method: str | None = None  # "common", "DL", "REML" or "ML"; None for REML if there are estimates
correlation: float | None = None  # for within-study correlations that the table lacks
level: float = 0.95
replications: int = 1000
seed: int = 2018
quick: bool = False

# %%
from functools import partial
from pathlib import Path

import pandas as pd
from metalib.models.options import check_level
from metalib.reporting import borrowing as report
from metalib.reporting import outcomes as outcome_report
from metalib.reporting.numbers import number, percent

import metalib
from metalib.models.outcomes import fit_separately
from metalib.plots import borrowing as plots
from metalib.plots.outcomes import correlation_sensitivity, outcome_forest
from metalib.publishing import page
from metalib.resources import DATA
from metalib.review import Quantity, Review, refit_outcomes, sections
from metalib.tables import check

check_level(level)
source = Path(data).expanduser() if data else DATA / "hypertension.csv"
table = metalib.read(source, "outcomes", sheet=sheet, columns=columns, encoding=encoding)
has_estimates = any(column.endswith("_estimate") for column in table)
method = method or ("REML" if has_estimates else "common")
names = report.display_names(check(table, "outcomes").outcomes)
confidence = percent(level, None)
fits = {}
if has_estimates:
    fit_all = partial(metalib.fit_outcomes, method=method, correlation=correlation, level=level)
    pooled = (
        {"Separate": fit_separately(table, method=method, level=level)} if len(names) > 1 else {}
    )
    joint = pooled["Joint" if pooled else "Pooled"] = fit_all(table)
    fits |= reversed(pooled.items())

# %% tags=["borrowing"]
main = metalib.borrowing_of_strength(table, primary=primary, method=method, correlation=correlation)
each = {outcome: main.with_primary(outcome) for outcome in main.outcomes}
name = page.text(names[main.primary])
fits["borrowing"] = main

# %% tags=["paper"]
from metalib.replication import copas2018
from metalib.replication.ledger import count
from metalib.simulation.borrowing import estimated_borrowing, synthetic_pain_trials

from metalib.simulation import check_seed, replications_for

check_seed(seed)
replications = replications_for(replications, quick)

# %% [markdown] tags=["paper"]
# ## The question
#
# Trials measure several outcomes on the same patients, so the errors of their estimates are
# correlated. If one outcome has come out too high by chance, its neighbour probably has too. A
# joint meta-analysis can use that. How much does it gain over pooling the primary outcome alone,
# and where does the gain come from?

# %% tags=["paper"]
hypertension = metalib.load("hypertension")
ending = "We apply their tools to the studies given, and rerun their own examples." if data else ""
page.say(f"""
    Copas, Jackson, White and Riley (2018) answered with {len(hypertension)} trials of treatment for
    high blood pressure, in {hypertension.participants.sum():,} people. Each trial gives a log
    hazard ratio for cardiovascular disease (CVD) and one for stroke. The paper prints their
    standard errors and correlations, but not the estimates. {ending}
""")

# %% [markdown] tags=["review"]
# ## The studies

# %% tags=["review"]
evidence = outcome_report.evidence_sentence(table, names)
page.say(page.text(evidence))

# %%
sections.reading(table, next(iter(fits.values())).notes, own=bool(data))

# %% tags=["paper"]
pair = [main.primary, next(outcome for outcome in main.outcomes if outcome != main.primary)]
widths = "" if has_estimates else " The table has no estimates, so only their widths are shown."
page.figure(
    plots.intervals_by_correlation(table, pair, names, level),
    "intervals",
    f"Each study's {confidence} intervals, in order of within-study correlation.{widths}",
    alt="Two panels of horizontal intervals, a row for each study and a panel for each outcome.",
)
page.say("Nothing in @fig:intervals says at a glance whether a joint analysis will help.")

# %%
if has_estimates:
    page.say("## The pooled estimates")
    page.table(
        outcome_report.pooled_table(pooled, names),
        "pooled",
        f"Pooled values ({joint.method}). A joint fit uses all outcomes, and a separate fit one.",
        note="$\\tau$ is the between-study standard deviation.",
    )
    for at, outcome in enumerate(names):
        page.figure(
            outcome_forest(pooled, outcome, names[outcome]),
            f"forest-{at}",
            f"The studies that report {page.text(names[outcome])}, with {confidence} intervals.",
            alt=f"Forest plot of {names[outcome]}, with its pooled value.",
        )
    if len(names) > 1 and joint.model != "common effect":
        page.table(
            outcome_report.between_table(joint, names),
            "between",
            "Between studies: variances on the diagonal, covariances above it, correlations below.",
        )

# %% tags=["review"]
explained = robust = ""
if has_estimates:
    observed = joint.study_estimates().estimate
    means = [
        Quantity.plain(f"Value of {n}", f"mean[{o}]", joint, observed[o]) for o, n in names.items()
    ]
    refit = partial(refit_outcomes, method=method, correlation=correlation, level=level)
    review = Review(table, joint, refit, means, most_refits=40 if len(names) < 5 else 10)
    page.say("## Subgroups and meta-regression")
    explained = sections.covariates(review, covariate, formula)
    page.say("## Does one study drive the result?")
    robust = sections.influence(review)
elif covariate or formula:
    page.notes(["The table has no estimates, so there is nothing for a covariate to explain."])
methods = outcome_report.methods_paragraph(joint) if has_estimates else ""
findings = [
    outcome_report.pooled_sentence(joint, o, page.text(names[o])) for o in names if has_estimates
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

# %% tags=["borrowing"]
page.table(
    report.efficiency_table({names[outcome]: found for outcome, found in each.items()}),
    "efficiency",
    f"What the joint analysis does for each outcome ({main.method}).",
)
page.say(
    " ".join(
        f"For {page.text(names[outcome])}, the joint analysis {report.gain_phrase(found)}."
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

# %% tags=["borrowing"]
page.table(
    report.studies_table(table, main),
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

# %% tags=["borrowing"]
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
lender, share = report.main_lender(most_helped)
helped = page.text(names[most_helped.primary])
if share:
    page.say(f"""
        The outcome that gains most is {helped}, and {percent(share, 0)} of that gain comes from
        study {page.text(lender)} (@fig:plot and @fig:shares). A study lends nothing exactly when
        its other outcomes regress on the primary one as they do in the average study:
        $V_{{i,12}} / V_{{i,11}} = \\Omega_{{12}} / \\Omega_{{11}}$. Its size plays no part in that.
    """)

# %% tags=["paper"]
if len(each) == 2:
    page.figure(
        plots.ratio_contours(main, names),
        "contours",
        f"""The lent fraction $R$ for {name}, as a function of a study's design.
        The average design is the $V$ that, shared by all, would give the same $\\Omega$.""",
        alt="Contours of R against the ratio of the standard errors and the correlation, with a "
        "valley along which a study lends nothing.",
    )
    page.say(f"""
        @fig:contours is a map for any study, past or planned. A study lends if its correlation is
        far, in either direction, from what the ratio of its standard errors would suggest. Here
        {(main.contributions().ratio > 0.1).sum()} of {main.studies} studies have $R$ above 0.1.
    """)

# %% tags=["paper"]
page.say(f"""
    > **How to report it.** We measured borrowing of strength as Copas and colleagues (2018)
    > describe ({main.method}). Compared with pooling {name} alone, the joint analysis
    > {report.gain_phrase(main)}.
""")

# %% [markdown] tags=["paper"]
# ## When outcomes are missing
#
# A study that lacks the primary outcome cannot enter a separate analysis at all. It can enter a
# joint one, provided that the outcome is missing for reasons unrelated to its value.

# %% tags=["paper"]
gaps = metalib.borrowing_of_strength(copas2018.without_later_cvd(hypertension))
complete = metalib.borrowing_of_strength(hypertension)
fits["borrowing, CVD missing in trials 6 to 10"] = gaps
titles = ["CVD, complete", "CVD, missing in 6 to 10"]
page.figure(
    plots.borrowing_plots([complete, gaps], titles),
    "missing-plot",
    """The hypertension trials as they are, and if trials 6 to 10 had not reported CVD. Those five
    drop to $w = 0$.""",
    alt="With CVD missing, five trials fall to the axis and the others leave the diagonal.",
)
page.figure(
    plots.contribution_bars([complete, gaps], titles),
    "missing-shares",
    "Shares of the precision of CVD in the same two cases.",
    alt="With CVD missing, the largest borrowed shares belong to trials that report both outcomes.",
)
lent = gaps.contributions().borrowed
page.say(f"""
    Suppose that hypertension trials 6 to 10 had reported only stroke. For CVD, the joint analysis
    now {report.gain_phrase(gaps)}. One might expect the five incomplete trials to supply that, yet
    only {percent(lent.iloc[5:].sum() / lent.sum(), 0)} of it is theirs (@fig:missing-plot and
    @fig:missing-shares). They pin down the pooled effect on stroke. That tells the complete trials
    how far off their own stroke estimates are, and so how to correct their CVD estimates. What a
    study lends depends on the company that it keeps.
""")

# %% [markdown] tags=["borrowing"]
# ## Which study to chase
#
# $T_i$ is roughly the rise in variance if study $i$ were lost, or the fall if another like it were
# added. That is a large-sample approximation, so we give the exact change beside it. All of these
# hold the between-study covariance fixed.

# %% tags=["borrowing"]
page.table(
    report.gains_table(main.leave_one_out(), "Rise in variance"),
    "leave-one-out",
    f"The studies that {name} could least afford to lose.",
)
wanted = main.missing_outcomes()
assumption = """The missing standard error and correlations are assumed to be like those of the
    studies that report that outcome."""
if len(wanted):
    page.table(
        report.gains_table(wanted, "Fall in variance"),
        "chase",
        f"Unreported outcomes, ranked by what obtaining each one would do for {name}.",
        note=assumption,
    )

# %% tags=["paper"]
letters = gaps.missing_outcomes()
page.table(
    report.gains_table(letters, "Fall in variance"),
    "letters",
    "If hypertension trials 6 to 10 lacked CVD: whose authors to write to first.",
    note=assumption,
)
planned = pd.DataFrame(
    [
        ("Typical", 0.15, 0.18, 0.6),
        ("Precise on stroke", 0.15, 0.10, 0.3),
        ("Huge, stroke only", None, 0.05, None),
    ],
    columns=["study", "cvd_se", "stroke_se", "corr_cvd_stroke"],
)
worth = complete.add_one_in(planned)
page.table(
    report.gains_table(worth, "Fall in variance", planned),
    "planned",
    "Three hypothetical new trials, and what each would do for CVD in the complete data.",
)
large = worth.loc["Huge, stroke only"]
page.say(f"""
    In the missing-data example, one letter to the authors of trial {letters.index[0][0]} could cut
    the variance by {percent(letters.exact.iloc[0], 0)} (@tab:letters). The same arithmetic prices a
    trial before it is run (@tab:planned). The approximation overstates every gain, and badly so for
    a large study: it promises {percent(large.approximate, 0)} from the stroke-only trial, which
    would deliver {percent(large.exact, 0)}.
""")

# %% [markdown] tags=["borrowing"]
# ## When the correlations are unknown
#
# Within-study correlations are seldom published. A sensible first step is to give all studies the
# same one, and to vary it. For two outcomes, borrowing then comes down to a simple regression: a
# study lends if its primary outcome is more or less precise than its other outcome would predict.

# %% tags=["borrowing"]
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

# %% tags=["review", "borrowing"]
methods += " We measured borrowing of strength as Copas and colleagues (2018) describe."
findings.append(
    f"For {helped}, which gains most, the joint analysis {report.gain_phrase(most_helped)}."
)
if has_estimates and any("was assumed" in note for note in joint.notes):
    page.figure(
        correlation_sensitivity(joint, names),
        "assumed",
        f"The pooled values and {confidence} intervals over a range of assumed correlations.",
        alt="Each pooled value, with a band, against the assumed within-study correlation.",
    )

# %% tags=["review"]
sections.manuscript(methods, " ".join([page.text(evidence), *findings]), explained, robust)
page.record({label: fit.to_dict() for label, fit in fits.items()}, data={"studies": source})

# %% [markdown] tags=["paper"]
# ## Three outcomes: a synthetic example
#
# With several secondary outcomes, a study's share has three parts:
#
# $$T_i = \underbrace{\Omega_{11} / \sigma_i^2}_{\text{direct}}
#       + \underbrace{(w_i - \hat w_i)^2}_{\text{mismatch}} + \text{further}.$$
#
# The mismatch is the one already seen, taken along the blend of secondary outcomes that best
# predicts this study's primary outcome. The further part is new. It arises when the meta-analysis
# as a whole leans on a different blend than this study does.

# %% tags=["paper"]
pain_trials = synthetic_pain_trials(seed)
pain = metalib.borrowing_of_strength(pain_trials, method="DL")
fits["borrowing, synthetic pain trials"] = pain
page.figure(
    plots.contribution_bars([pain], ["Pain, in synthetic trials"]),
    "three",
    """Synthetic trials of pain, function and sleep, with random effects: shares of the precision of
    pain. Bars with no blue are trials that do not report pain.""",
    alt="Stacked bars with direct, mismatch and further parts for twelve synthetic trials.",
)
page.table(
    report.gains_table(pain.missing_outcomes(), "Fall in variance"),
    "three-chase",
    "The synthetic trials' unreported outcomes, ranked by what each would do for pain.",
    note=assumption,
)
parts = pain.contributions().sum()
page.say(f"""
    In these {pain.studies} synthetic trials, adding function and sleep to pain
    {report.gain_phrase(pain)}. Of that gain, {percent(parts.further / parts.borrowed, 0)} is the
    further part, which a borrowing-of-strength plot does not show (@fig:three). @tab:three-chase
    ranks what is missing.
""")

# %% [markdown] tags=["paper"]
# ## Random effects: can the borrowing be estimated?
#
# With random effects, $V_i$ includes a between-study covariance that has to be estimated, so $E$
# and the $B_i$ become estimates too. The paper uses DerSimonian and Laird's moments, keeps each
# outcome's own $\tau^2$, and cuts the correlation off at ±1. It tests this on the hypertension
# trials' designs, adding $\alpha$ times their average covariance as heterogeneity.

# %% tags=["paper"]
simulation = estimated_borrowing(
    copas2018.within_covariances(), primary=1, replications=replications, seed=seed
)
page.table(
    report.simulation_table(simulation),
    "simulation",
    "True and estimated borrowing for stroke in synthetic data, as in the paper's Table 2.",
    note=f"""{replications:,} data sets a row; Monte Carlo standard errors in brackets. The rank
    correlation is between the estimated and the true $B_i$.""",
)
widest_gap = (simulation.estimated - simulation.true).abs().max()
page.say(f"""
    Heterogeneity makes the studies more alike, so there is less to borrow: the true efficiency
    rises from {number(simulation.true.iloc[0], 3)} to {number(simulation.true.iloc[-1], 3)}. Its
    median estimate is never more than {number(widest_gap, 3)}
    away, and the studies are ranked in nearly the right order (@tab:simulation).
""")

# %% [markdown] tags=["exercise"]
# ## Try it yourself
#
# Drag trial 9's correlation in @fig:explorer until it lends nothing to stroke. Is that value 0?
# Watch the other trials as you drag, and then try one of them. In the notebook, put each result in
# `answer` and run the check below it.

# %% tags=["exercise", "explorer"]
from metalib.teaching import Slider, check_answer, explore, explorers

explore(
    explorers.lending,
    "The hypertension trials, with a hypothetical correlation for the ringed one.",
    alt="Two borrowing-of-strength plots, in which the changed trial has moved far from the rest.",
    trial=Slider("Trial", 1, 10, 1, 9),
    correlation=Slider("Within-study correlation", -0.9, 0.9, 0.02, 0.9),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: who lends most?
#
# With stroke as the primary outcome, which hypertension trial lends the most strength? Give its
# number. Is it the trial with the most weight?
#
# *Hint:* `contributions()` has a row for each trial. $B_i$ is called `borrowed`.

# %% tags=["exercise"]
mine = metalib.borrowing_of_strength(metalib.load("hypertension"), primary="stroke")
answer = None

# %% tags=["solution"]
mine = metalib.borrowing_of_strength(metalib.load("hypertension"), primary="stroke")
answer = mine.contributions().borrowed.idxmax()

# %% tags=["exercise"]
check_answer("main-lender", answer)

# %% [markdown] tags=["solution"]
# This trial is unusual, rather than large: it measures stroke more precisely than CVD, and has the
# highest correlation. The trial with the most weight is nearer the average design, and lends less.

# %% [markdown] tags=["exercise"]
# #### Exercise: strong correlations everywhere
#
# Give every trial a correlation of 0.9, and a standard error for stroke 1.5 times its own for CVD.
# Guess the efficiency $E$ for stroke, and then compute it.
#
# *Hint:* change the columns `corr_cvd_stroke` and `stroke_se`. The result has an `.efficiency`.

# %% tags=["exercise"]
alike = metalib.load("hypertension")
answer = None

# %% tags=["solution"]
alike = metalib.load("hypertension")
alike["corr_cvd_stroke"] = 0.9
alike["stroke_se"] = 1.5 * alike.cvd_se
answer = metalib.borrowing_of_strength(alike, primary="stroke").efficiency

# %% tags=["exercise"]
check_answer("all-alike", answer)

# %% [markdown] tags=["solution"]
# Nothing is borrowed. The trials now differ only in size, so both outcomes are pooled with the same
# weights, and the correction that CVD could make to stroke adds up to zero.

# %% [markdown] tags=["exercise"]
# #### Exercise: one letter to write
#
# Suppose that trials 4, 5 and 9 had not reported stroke, and that you can write to the authors of
# only one. By what fraction would the best choice cut the variance of the pooled effect on stroke?
#
# *Hint:* `missing_outcomes()` ranks the gaps. Prefer the exact figure.

# %% tags=["exercise"]
holes = metalib.load("hypertension")
holes.loc[holes.study.isin(["4", "5", "9"]), ["stroke_se", "corr_cvd_stroke"]] = None
answer = None

# %% tags=["solution"]
holes = metalib.load("hypertension")
holes.loc[holes.study.isin(["4", "5", "9"]), ["stroke_se", "corr_cvd_stroke"]] = None
ranking = metalib.borrowing_of_strength(holes, primary="stroke").missing_outcomes()
answer = ranking.exact.max()

# %% tags=["exercise"]
check_answer("one-letter", answer)

# %% [markdown] tags=["solution"]
# The ranking rests on a guess: that each trial's missing result is as precise, relative to its CVD
# result, as in the other trials. Trial 9 comes last, although its real stroke result is the most
# precise of the three.

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# In the telomerase studies, sensitivity and specificity come from different people, so their errors
# are independent. With random effects by REML, how much strength, $1 - E$, does the logit
# sensitivity borrow? Where can it come from?
#
# *Hint:* the option is called `method`. Try it without, too.

# %% tags=["exercise"]
logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
answer = None

# %% tags=["solution"]
logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
mine = metalib.borrowing_of_strength(logits, primary="sensitivity", method="REML")
answer = 1 - mine.efficiency

# %% tags=["exercise"]
check_answer("borrowing-between-studies", answer)

# %% [markdown] tags=["solution"]
# It all comes from the correlation *between* studies, which is part of $V_i$ too. Even at −1 that
# gives little, because every study reports both outcomes.

# %% [markdown] tags=["paper"]
# ## The paper's numbers and ours

# %% tags=["paper"]
comparable = copas2018.is_the_papers(table) and level == 0.95
ledger = copas2018.ledger(table, simulation) if comparable else []
if ledger:
    page.say(f"""
        The paper prints its inputs to two decimals, and computed with more. Our joint variance for
        CVD is {number(complete["variance_joint[cvd]"].estimate, 5)}, under the printed one.
        So for each number we searched for the lowest and highest values that inputs within rounding
        of the printed ones can give. A printed number in that range counts as reproduced.
    """)

# %% tags=["paper"]
page.record(
    fits={label: fit.to_dict() for label, fit in fits.items()},
    ledger=ledger,
    seeds={"simulation and synthetic data": seed},
    data={"studies": source},
    used={"replications": replications, "method": method, "primary": main.primary},
)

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

# %% [markdown] tags=["paper"]
# The hypertension data are from that paper's Table 1, which credits Wang and colleagues (2005).
# With the default data, @tab:studies is its Table 1 and @fig:intervals stands in for its Figure 1;
# @fig:plot holds its Figures 2 and 3, and @fig:shares its Figure 4; @fig:missing-plot and
# @fig:missing-shares hold its Figures 5 and 6. The contour plot is its Figure 7.

# %% tags=["summary", "paper"]
page.say(
    "\n".join(
        f"- **For {page.text(names[outcome])},** a joint analysis {report.gain_phrase(found)}."
        for outcome, found in each.items()
    )
    + (
        f"\n- **Unusual studies lend most.** Study {page.text(lender)} supplies "
        f"{percent(share, 0)} of what {helped} borrows."
        if share
        else ""
    )
)

# %% tags=["summary", "paper"]
page.say(f"""
    - **Missing outcomes change the picture.** If half of the hypertension trials lacked CVD, the
      gain for it would rise from {percent(1 - complete.efficiency)} to
      {percent(1 - gaps.efficiency)}.
""")
if count(ledger, verdict="no_data"):
    page.say("The trials' own estimates are not available, so we do not pool them.")

# %% tags=["summary", "review"]
page.say("\n".join(f"- {finding}" for finding in [*findings, page.text(evidence)]))
sections.model_used({"outcomes": next(iter(fits.values()))})
