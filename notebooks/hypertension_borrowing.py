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
# # Borrowing of strength: which study is worth chasing?
#
# A joint analysis lets secondary outcomes sharpen the estimate of a primary one, sometimes a lot
# and often hardly at all. Standard errors and correlations tell which, and show the studies that
# make the difference. What a missing result would add can only be guessed, and we test the guess.
#
# - **Paper:** Copas, Jackson, White and Riley (2018), *Journal of the Royal Statistical Society C*
# - **Example:** Treating high blood pressure to prevent cardiovascular disease and stroke

# %% tags=["parameters"]
data: str | None = None  # a table of your own, for part two; None for the bundled one
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
primary: str | None = None  # the outcome of interest in part two; None for the first
method: str | None = None  # "common", "DL", "REML" or "ML"; None for REML if there are estimates
correlation: float | None = None  # for within-study correlations that the table lacks
level: float = 0.95
replications: int = 1000
seed: int = 2018
quick: bool = False

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
import statsmodels.api as sm
from numpy.linalg import inv

import metalib
from metalib.notebook import (
    DATA,
    Conclusions,
    Slider,
    ask,
    check_answer,
    check_seed,
    explore,
    joined,
    number,
    page,
    percent,
    plots,
    replications_for,
    review,
)
from metalib.notebook import copas2018 as paper

plots.use_style()
check_seed(seed)
replications = replications_for(replications, quick)
conclude = Conclusions(strict=data is None and level == 0.95 and replications >= 1000)

# %% [markdown]
# ## The question
#
# > **After this lesson you will be able to**
# >
# > - work out from standard errors and correlations how much a joint analysis can gain;
# > - find the studies that lend strength, and say what makes them lend;
# > - guess which missing result is worth asking for, and say how far to trust the guess.
#
# Trials measure several outcomes on the same patients. How much do we gain by pooling those
# outcomes together, and not one at a time? And where does the gain come from?
#
# Our example is ten trials of treatment for high blood pressure. Each gives two log hazard ratios,
# one for cardiovascular disease (CVD) and one for stroke. The paper prints their standard errors
# and the correlation of their errors, but not the estimates. We shall not miss them.

# %% tags=["lesson"]
trials = metalib.load("hypertension")
trials["study"] = paper.tables.TRIAL_NAMES
trials.set_axis(range(1, 11))

# %% [markdown]
# The paper only numbers the trials. We inferred their names from their sizes in a public analysis
# of the same trials: nine sizes agree exactly, and that of HDFP differs by one.
#
# ## One outcome alone
#
# Begin with stroke, our *primary* outcome, and pool it in the ordinary way. Like the paper, we
# assume for now that all trials share one true effect, so that $\tau^2 = 0$. A trial's weight is
# then one over its variance, its *precision*. Precisions add up:
#
# $$w_i = \frac{1}{s_i^2}, \qquad \text{variance of the pooled effect} = \frac{1}{\sum_i w_i}.$$

# %% tags=["lesson"] alt="A bar for each trial's weight. SHEP has the most, and the trials with large standard errors have almost none."
w = 1 / trials.stroke_se**2
alone = 1 / w.sum()

ax = sns.barplot(x=100 * w / w.sum(), y=trials.study)
ax.set(xlabel="Share of the weight for stroke (%)", ylabel="")
plt.show()

# %% [markdown]
# Here is the library's answer for both outcomes. Our number is its `variance_alone[stroke]`. The
# rest of the lesson is about `variance_joint[stroke]`, which is smaller.

# %% tags=["lesson"]
stroke = metalib.borrowing_of_strength(trials, primary="stroke")
cvd = stroke.with_primary("cvd")

assert np.isclose(alone, stroke["variance_alone[stroke]"].estimate)
stroke.tidy().filter(like="variance", axis=0)[["estimate"]].round(5)

# %% [markdown]
# ## How a second outcome helps
#
# An estimate misses the truth by chance, and we call the miss its *error*. A trial's two errors
# come from the same patients, so they have a correlation, $r_i$. Imagine running one trial, Sy-Chi,
# 500 times over.

# %% tags=["lesson"] alt="A tilted cloud of synthetic errors: where the CVD estimate is too high, the stroke estimate tends to be too high as well."
s_cvd, s_stroke, r = trials[["cvd_se", "stroke_se", "corr_cvd_stroke"]].to_numpy().T


def covariance(s1, s2, r):
    return np.array([[s1**2, r * s1 * s2], [r * s1 * s2, s2**2]])


sy_chi = covariance(s_cvd[8], s_stroke[8], r[8])
rng = np.random.default_rng(seed)
cvd_error, stroke_error = rng.multivariate_normal([0, 0], sy_chi, 500).T

ax = sns.regplot(x=cvd_error, y=stroke_error, ci=None, marker=".")
ax.set(xlabel="Error for CVD", ylabel="Error for stroke", title="Synthetic repeats")
plt.show()

# %% [markdown]
# If we knew that the CVD estimate was too high, the line would tell us how much to take off the
# stroke estimate. We never know that for sure. But the other trials estimate the same effect on
# CVD, so they give us a good idea. Making that correction in every trial is what a joint analysis
# does.
#
# ## Pooling two outcomes at once
#
# The recipe is the one for a single outcome, with a small table in place of each number. A trial's
# variance becomes its *covariance matrix* $S_i$, which `covariance` has just built. "One over"
# becomes the matrix inverse, `inv`. Precisions still add up, and $\Omega$ is the covariance matrix
# of the two pooled effects. Outcome 1 is CVD, and outcome 2 is stroke.
#
# $$S_i = \begin{pmatrix} s_{i1}^2 & r_i s_{i1} s_{i2} \\ r_i s_{i1} s_{i2} & s_{i2}^2
#   \end{pmatrix},$$
#
# $$W_i = S_i^{-1}, \qquad \Omega = \left(\sum_i W_i\right)^{-1}.$$

# %% tags=["lesson"]
CVD, STROKE = 0, 1  # their places in the matrices
S = np.array([covariance(*row) for row in zip(s_cvd, s_stroke, r, strict=True)])
W = inv(S)  # ten matrices, each inverted on its own
Omega = inv(W.sum(axis=0))

jointly = Omega[STROKE, STROKE]
assert np.isclose(jointly, stroke["variance_joint[stroke]"].estimate)
pd.DataFrame(Omega, index=["CVD", "Stroke"], columns=["CVD", "Stroke"]).round(5)

# %% [markdown]
# The two variances are on the diagonal. The **efficiency** $E$ compares each with what pooling that
# outcome alone gave:
#
# $$E = \frac{\text{variance, jointly}}{\text{variance, alone}}.$$
#
# $E$ is at most 1, and $1 - E$ is the **borrowing of strength**. To gain as much without the other
# outcome, a review of $k$ trials would need $k(1 - E)/E$ more of average precision.


# %% tags=["lesson"]
def efficiency(S, j):
    variance_jointly = inv(inv(S).sum(axis=0))[j, j]
    variance_alone = 1 / (1 / S[:, j, j]).sum()
    return variance_jointly / variance_alone


E = pd.Series({"CVD": efficiency(S, CVD), "Stroke": efficiency(S, STROKE)})
assert np.allclose(E, [cvd.efficiency, stroke.efficiency])
pd.DataFrame({"E": E, "Borrowed": 1 - E, "More trials": len(S) * (1 - E) / E}).round(3)

# %% jupyter={"source_hidden": true}
one_sided = conclude(1 - E["CVD"] < (1 - E["Stroke"]) / 3, "Borrowing need not be mutual.")
page.say(f"""
    For stroke, the joint analysis {review.borrowing.gain_phrase(stroke)}. For CVD it gains
    {percent(1 - cvd.efficiency)}. {one_sided} No estimate has entered these formulas, so with a
    common effect you can tell whether a joint analysis will pay without seeing any result.
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: strong correlations everywhere
#
# Give every trial a correlation of 0.9, and a standard error for stroke 1.5 times its own for CVD.
# Guess the efficiency $E$ for stroke, and then compute it. Put it in `answer`, and run the check.
#
# *Hint:* the correlation is set for you; set the column `stroke_se` to `1.5 * alike.cvd_se`. The
# result of `metalib.borrowing_of_strength` has an `.efficiency`.

# %% tags=["exercise"]
alike = metalib.load("hypertension")
alike["corr_cvd_stroke"] = 0.9
answer = None

# %% tags=["solution"]
alike = metalib.load("hypertension")
alike["corr_cvd_stroke"] = 0.9
alike["stroke_se"] = 1.5 * alike.cvd_se
answer = metalib.borrowing_of_strength(alike, primary="stroke").efficiency

# %% tags=["exercise"]
check_answer("all-alike", answer)

# %% [markdown] tags=["solution"]
# Nothing is borrowed. The trials now differ only in size, so they all make the same correction.
# Those with high CVD estimates are moved down and those with low ones up, and the moves cancel.

# %% [markdown] tags=["optional"]
# #### Optional: the weight of each estimate
#
# The pooled effects are still weighted sums of the trials' pairs of estimates $y_i$:
#
# $$\hat\mu = \sum_i \Omega W_i\, y_i.$$
#
# The second row of $\Omega W_i$ holds the two weights with which trial $i$ enters the pooled effect
# on stroke. One is for its stroke estimate, and the other for its CVD estimate. In NumPy, `@`
# multiplies matrices, and does so for all ten trials at once.

# %% tags=["lesson", "optional"] alt="Weights on the stroke estimates are positive; those on the CVD estimates have either sign."
second_rows = (Omega @ W)[:, STROKE]
weights = pd.DataFrame(second_rows, index=trials.study, columns=["CVD", "Stroke"])
assert np.allclose(weights.sum(), [0, 1])
assert weights.CVD["Sy-Chi"] < 0 < weights.CVD[["MRC-1", "HDFP"]].min()

bars = weights.melt(var_name="Estimate", value_name="Weight", ignore_index=False)
ax = sns.barplot(bars.reset_index(), x="Weight", y="study", hue="Estimate")
ax.set(xlabel="Weight in the pooled effect on stroke", ylabel="")
plt.show()

# %% [markdown] tags=["optional"]
# The weights on stroke add up to 1, as in any average. The weights on CVD add up to 0, so the true
# effect on CVD cancels out, and only the CVD estimates' errors are left. If Sy-Chi's CVD estimate
# lies above those of MRC-1 and HDFP, its stroke estimate is probably too high as well, and the
# negative weight takes some of that error away.

# %% [markdown]
# ## Who lends, and why
#
# Each trial has a **share** in the pooled effect, like the percentage weight in a forest plot. Part
# of it comes from the primary outcome itself. The rest, $B_i$, is what its other outcome **lends**.

# %% jupyter={"source_hidden": true}
page.figure(
    plots.contribution_bars([stroke, cvd], ["Stroke", "CVD"]),
    "shares",
    "Each trial's share of the precision, and the part $B_i$ of it that is borrowed.",
    alt="Stacked bars for each trial: the share from the outcome itself, and the share borrowed.",
)

# %% [markdown]
# A strong correlation is not enough to make a trial lend, as the exercise showed. Take the cloud of
# errors that we drew, and this time predict the error for CVD from that for stroke. In each trial,
# that line has some *slope*, $b_i = r_i s_{i1} / s_{i2}$. The pooled effects have a slope too,
# $b = \Omega_{12} / \Omega_{22}$. What a trial lends to stroke is the product of two things:
#
# $$B_i = \underbrace{\frac{\Omega_{22}}{s_{i1}^2\,(1 - r_i^2)}}_{\text{information}} \times
#   \underbrace{(b_i - b)^2}_{\text{unusualness}}.$$
#
# The first grows with the trial's size, and with its correlation. The second does not depend on
# its size. The $B_i$ add up to $1 - E$.

# %% tags=["lesson"]
slope = r * s_cvd / s_stroke
pooled_slope = Omega[CVD, STROKE] / jointly
information = jointly / (s_cvd**2 * (1 - r**2))
B = information * (slope - pooled_slope) ** 2

assert np.allclose(B, stroke.contributions().borrowed)
assert np.isclose(B.sum(), 1 - E["Stroke"])

lenders = pd.DataFrame({"People": trials.participants, "Information": information})
lenders["Slope"], lenders["Lent B (%)"] = slope, 100 * B
lenders = lenders.set_axis(trials.study).sort_values("Lent B (%)", ascending=False)
lenders.round(2)

# %% jupyter={"source_hidden": true}
first, largest = lenders.iloc[0], lenders.People.nlargest(2).index
most_unusual = (lenders.Slope - pooled_slope).abs().idxmax()
conclude.check(first.name == most_unusual, f"{first.name} has the most unusual slope.")
size_counts = conclude(
    set(largest) == set(lenders.index[1:3]),
    f"Size counts too: the two largest trials, {joined(largest)}, come second and third.",
)
ordinary = lenders[lenders.Information > information.mean()].iloc[-1]
page.say(f"""
    {first.name} supplies {percent(B.max() / B.sum(), 0)} of what stroke borrows (@fig:shares),
    because its slope is {number(first.Slope)}, against a pooled slope of {number(pooled_slope)}.
    {size_counts} But {ordinary.name}, with {ordinary.People:,.0f} people and a slope of
    {number(ordinary.Slope)}, supplies {percent(ordinary["Lent B (%)"] / 100 / B.sum(), 0)}.

    The paper's **borrowing-of-strength plot** (@fig:borrowing) shows both things at once. It sets
    each trial's slope against the pooled slope, both multiplied by the square root of the trial's
    information. A trial that is like the rest lies on the diagonal, however large it is.
""")
page.figure(
    plots.borrowing_plots([stroke, cvd], ["Stroke", "CVD"]),
    "borrowing",
    """Borrowing-of-strength plots. A trial lends the square of its orange line. Points that
    typically lie at the edge of the band would give $E = 0.9$.""",
    alt="Trials scattered about a diagonal line; those furthest from it lend most.",
    cover=True,
)

# %% [markdown] tags=["exercise"]
# #### Try it: make a trial ordinary
#
# Drag the correlation of trial 9, Sy-Chi, until it lends nothing to stroke. Is that value 0? Watch
# the other trials as you drag, and then try one of them.

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.lending,
    "The hypertension trials, with a hypothetical correlation for the ringed one.",
    alt="Two borrowing-of-strength plots, in which the changed trial has moved far from the rest.",
    trial=Slider("Trial", 1, 10, 1, 9, stops=[1, 4, 5, 7, 9]),
    correlation=Slider("Within-study correlation", -0.9, 0.9, 0.02, 0.9, stops=[0, 0.34, 0.6, 0.9]),
)

# %% [markdown]
# ## When an outcome is missing
#
# A trial that lacks the primary outcome cannot enter a separate analysis at all. It can enter a
# joint one, provided that the outcome is missing for reasons unrelated to its value. Suppose that
# the last five trials had reported only stroke, and that CVD is now the primary outcome. Those five
# have no precision for CVD, so their matrices get zeros there, and their whole share is lent:
#
# $$W_i = \begin{pmatrix} 0 & 0 \\ 0 & 1 / s_{i2}^2 \end{pmatrix}.$$

# %% tags=["lesson"]
silent = np.arange(10) >= 5
W_gaps = W.copy()
W_gaps[silent] = [[[0, 0], [0, 1 / s**2]] for s in s_stroke[silent]]
before = inv(W_gaps.sum(axis=0))[CVD, CVD]

incomplete = trials.copy()
incomplete.loc[silent, ["cvd_se", "corr_cvd_stroke"]] = np.nan
gaps = metalib.borrowing_of_strength(incomplete, primary="cvd")
assert np.isclose(before, gaps["variance_joint[cvd]"].estimate)

lent = gaps.contributions().borrowed
reports = np.where(silent, "Stroke only", "Both outcomes")
pd.DataFrame({"Lent to CVD (%)": 100 * lent}).groupby(reports).sum().round(1)

# %% jupyter={"source_hidden": true}
titles = ["CVD, complete", "CVD, missing in five"]
conclude.check(lent[silent].sum() < lent[~silent].sum(), "The complete trials lend the most.")
page.say(f"""
    For CVD, the joint analysis now {review.borrowing.gain_phrase(gaps)}. One might expect the five
    incomplete trials to supply that, yet only {percent(lent[silent].sum() / lent.sum(), 0)} of
    it is theirs. They pin down the pooled effect on stroke. That tells the complete trials how far
    off their own stroke estimates are, and so how to correct their CVD estimates. What a trial
    lends depends on the company that it keeps (@fig:missing).
""")
page.figure(
    plots.borrowing_plots([cvd, gaps], titles),
    "missing",
    """The trials as they are, and if the last five had not reported CVD. Those five drop to a
    slope of 0, where MRC-2 and Sy-Eur share one point.""",
    alt="With CVD missing, five trials fall to the axis and the others leave the diagonal.",
)

# %% [markdown]
# ## Which study to chase
#
# Would it be worth writing to a trial's authors for its missing result? Put the trial's full matrix
# back, pool again, and see by what fraction the variance falls:
#
# $$\text{gain} = 1 - \frac{\text{variance after the answer}}{\text{variance before it}}.$$
#
# We can compute the real gains, because we hid the results ourselves. A reviewer cannot, so
# `missing_outcomes()` guesses that the missing standard error and correlation are like those of the
# other trials. It gives a range that should hold the real gain 80% of the time.

# %% tags=["lesson"]
after = [inv(W_gaps.sum(axis=0) - W_gaps[i] + W[i])[CVD, CVD] for i in range(5, 10)]

with_one_more = pd.concat([trials[:6], incomplete[6:]])  # MRC-2 has answered
answered = metalib.borrowing_of_strength(with_one_more, primary="cvd")
assert np.isclose(after[0], answered["variance_joint[cvd]"].estimate)

letters = gaps.missing_outcomes().droplevel("outcome")[["exact", "lower", "upper"]]
letters["real"] = pd.Series(1 - np.array(after) / before, index=trials.study[silent])
(100 * letters).set_axis(["Guess (%)", "From", "To", "Real gain (%)"], axis=1).round(1)

# %% jupyter={"source_hidden": true}
inside = letters.real.between(letters.lower, letters.upper)
too_hopeful = conclude(letters.exact > letters.real, "Every guess is too hopeful.")
page.say(f"""
    The guess points to {letters.exact.idxmax()}, whose answer would cut the variance by
    {percent(letters.real.iloc[0])}. The best letter, to {letters.real.idxmax()}, would cut it by
    {percent(letters.real.max())}, and that to {letters.real.idxmin()} by only
    {percent(letters.real.min())}. {too_hopeful} The ranges hold {inside.sum()} of the
    {len(letters)} real gains.
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: one letter to write
#
# Suppose instead that HDFP, MRC-1 and Sy-Chi had not reported stroke, and that you can write to
# the authors of only one. What is the highest guess at the fraction by which an answer would cut
# the variance of the pooled effect on stroke?
#
# *Hint:* do for `holes` what we did for `incomplete`, with another `primary`. The guess is the
# column `exact` of `missing_outcomes()`; `approximate` is a shortcut for small gains.

# %% tags=["exercise"]
holes = metalib.load("hypertension").assign(study=paper.tables.TRIAL_NAMES)
unreported = holes.study.isin(["HDFP", "MRC-1", "Sy-Chi"])
holes.loc[unreported, ["stroke_se", "corr_cvd_stroke"]] = np.nan
answer = None

# %% tags=["solution"]
holes = metalib.load("hypertension").assign(study=paper.tables.TRIAL_NAMES)
unreported = holes.study.isin(["HDFP", "MRC-1", "Sy-Chi"])
holes.loc[unreported, ["stroke_se", "corr_cvd_stroke"]] = np.nan
ranking = metalib.borrowing_of_strength(holes, primary="stroke").missing_outcomes()
answer = ranking.exact.max()

# %% tags=["exercise"]
check_answer("one-letter", answer)

# %% [markdown] tags=["solution"]
# With two outcomes, the guess always favours the trial whose *other* outcome is most precise. It
# cannot know that a trial is unusual in just the result that is missing.

# %% [markdown]
# ### How far can the guess be trusted?
#
# Two examples cannot tell us. So we hide the primary outcome in every possible set of two to eight
# trials, and count how often the first choice is really the best.

# %% tags=["lesson"]
hide = paper.scenarios.hiding_results
record = pd.DataFrame({name: hide(trials, name) for name in ("cvd", "stroke")})
paper.tables.track_record(record.T.set_axis(["CVD hidden", "Stroke hidden"])).T

# %% jupyter={"source_hidden": true}
reversal, overall = paper.scenarios.one_letter(), record.mean(axis=1)
wrong_way = conclude(
    reversal.exact.idxmin() == reversal.real.idxmax(),
    f"the guess ranks {reversal.real.idxmax()} last, the very trial to ask",
    otherwise=f"the guess ranks {reversal.exact.idxmax()} first",
)
advice = conclude(
    record.loc["best"].between(2 * record.loc["best_by_chance"], 0.7),
    """Here the guess is better than picking at random, and still often wrong. Use it to decide whom
    to write to first, and not to leave anyone out or to promise a gain.""",
)
page.say(f"""
    The first choice is the best in {percent(overall.best, 0)} of the cases, where a random choice
    would be in {percent(overall.best_by_chance, 0)}, and the trial with the most people in
    {percent(overall.best_by_size, 0)}. In the exercise above, {wrong_way}: the real
    gains are {joined(f"{percent(gain)} for {name}" for name, gain in reversal.real.items())}. The
    ranges hold the real gain {percent(overall.covered, 0)} of the time, but the upper end is
    typically {number(overall.width, 0)} times the lower.

    {advice}
""")

# %% [markdown] tags=["optional"]
# #### Optional: a trial that has not been run
#
# A planned trial can be priced in the same way. It adds its whole precision to the sum.

# %% [markdown] tags=["exercise", "optional"]
# #### Exercise: price a trial before it is run
#
# Complete the function, which gives the fraction by which a planned trial would cut the variance of
# the first outcome. It is given today's $\Omega$ and the planned trial's covariance matrix, both
# 2 × 2.
#
# *Hint:* `inv` turns a covariance matrix into a precision, and back.


# %% tags=["exercise", "optional"]
def worth(Omega, S_new):
    precision = inv(Omega) + ...  # what the new trial adds
    after = inv(precision)
    return 1 - after[0, 0] / ...  # the first outcome's variance today


answer = worth


# %% tags=["solution", "optional"]
def worth(Omega, S_new):
    precision = inv(Omega) + inv(S_new)
    after = inv(precision)
    return 1 - after[0, 0] / Omega[0, 0]


answer = worth

# %% tags=["exercise", "optional"]
check_answer("planned-trial", answer)

# %% [markdown] tags=["solution", "optional"]
# The library does this for a table of planned trials in `add_one_in`, and the reverse in
# `leave_one_out`. The paper's shortcut is to take the trial's share as its gain. That overstates
# it, and the more so the larger the trial is.

# %% [markdown] tags=["optional"]
# #### Optional: when the correlations are unknown
#
# Within-study correlations often go unpublished. The paper suggests giving all trials the same one,
# and varying it.

# %% tags=["lesson", "optional"] alt="Efficiency falls from 1 as the assumed correlation grows, and passes the real values for stroke and CVD at quite different correlations."
curve = pd.Series(name="E")
for guess in np.linspace(0, 0.9, 46):
    S_guess = np.array([covariance(s1, s2, guess) for s1, s2 in zip(s_cvd, s_stroke, strict=True)])
    curve[guess] = efficiency(S_guess, STROKE)
assert np.allclose(curve, stroke.correlation_sensitivity(curve.index).T)  # for both outcomes

ax = sns.lineplot(curve, label="Either outcome, with one correlation for all")
ax.axhline(E["Stroke"], color="C1", linestyle="--", label="Stroke, real correlations")
ax.axhline(E["CVD"], color="C2", linestyle=":", label="CVD, real correlations")
ax.set(xlabel="Assumed within-study correlation", ylabel="Efficiency E")
ax.legend()
plt.show()

# %% tags=["optional"] jupyter={"source_hidden": true}
at_average = stroke.correlation_sensitivity([r.mean()])["stroke"].item()
conclude.check(E["Stroke"] < at_average < E["CVD"], "Too little for stroke, too much for CVD.")
page.say(f"""
    With one correlation for all, both outcomes borrow equally, and only because the trials differ
    in the ratio of their standard errors. The curve is a guide and not a bound. Even the trials'
    real average correlation, {number(r.mean())}, would have promised a gain of
    {percent(1 - at_average)}, which is too little for stroke and too much for CVD.
""")

# %% [markdown]
# ## A joint fit with estimates
#
# To see pooled values, we need trials that give them. These five compare surgery for gum disease
# with treatment without surgery (Berkey and colleagues, 1998). Each reports two differences in
# millimetres, in the depth of the pockets around the teeth and in the level of attachment. A
# positive difference favours surgery.
#
# We let the true effects vary between trials, with a covariance matrix $T$ that is estimated by
# restricted maximum likelihood (REML). Five trials say little about $T$, so we ask for intervals
# that allow for that.

# %% tags=["lesson"]
gums = metalib.load("periodontal")
joint = metalib.fit_outcomes(gums, level=level, interval="small_sample")
borrowing = metalib.borrowing_of_strength(joint)
gums_E = pd.Series({j: borrowing.with_primary(j).efficiency for j in joint.outcomes})

joint.tidy().filter(regex="^mean", axis=0).assign(E=gums_E.to_numpy()).round(3)

# %% jupyter={"source_hidden": true}
one_by_one = review.outcomes.fit_separately(gums, level=level, interval="small_sample")
page.figure(
    plots.outcome_forest(
        {"Alone": one_by_one, "Jointly": joint}, "depth", "Difference in probing depth (mm)"
    ),
    "depth",
    f"""Probing depth pooled alone and with attachment. The {percent(level, None)} intervals of the
    pooled values allow for the small number of trials.""",
    alt="Five trials favour surgery, and the two pooled diamonds are almost the same.",
)
depth, attachment = joint["mean[depth]"], joint["mean[attachment]"]
conclude.check(attachment.estimate < 0 < depth.estimate, "The two outcomes point opposite ways.")
little = conclude(gums_E > 0.98, "That is next to nothing, and @fig:depth shows it.")
page.say(f"""
    On average surgery does better on depth by {number(depth.estimate)} mm, and worse on attachment
    by {number(-attachment.estimate)} mm. The joint analysis lowers the variances by at most
    {percent(1 - gums_E.min())}. {little} All five trials report both outcomes, and all share the
    same $T$, so none is very unusual.

    > **How to report it.**
    > {review.outcomes.pooled_sentence(joint, "depth", "the difference in depth, in mm,")} Borrowing
    > of strength, measured as Copas and colleagues (2018) describe, was
    > {percent(1 - gums_E["depth"])}.
    >
    > *Methods.* {review.outcomes.methods_paragraph(joint)}
""")

# %% [markdown] tags=["optional"]
# #### Optional: random effects by hand
#
# A trial's estimates now stray from the mean both by their own errors, $S_i$, and by $T$. With that
# one change, all that we have built still holds:
#
# $$W_i = (S_i + T)^{-1}, \qquad \hat\mu = \Omega \sum_i W_i\, y_i.$$

# %% tags=["lesson", "optional"]
y = gums[["depth_estimate", "attachment_estimate"]].to_numpy()
rows = gums[["depth_se", "attachment_se", "corr_depth_attachment"]].to_numpy()
S_gums, T = np.array([covariance(*row) for row in rows]), joint.between.to_numpy()

W_gums = inv(S_gums + T)
mu = inv(W_gums.sum(axis=0)) @ sum(W_i @ y_i for W_i, y_i in zip(W_gums, y, strict=True))
assert np.allclose(mu, joint.means)

by_hand = pd.DataFrame({"Mean (mm)": mu}, index=["Depth", "Attachment"])
by_hand["E"] = [efficiency(S_gums + T, j) for j in (0, 1)]
by_hand["E if T were 0"] = [efficiency(S_gums, j) for j in (0, 1)]
assert np.allclose(by_hand.E, gums_E)
by_hand.round(3)

# %% [markdown] tags=["exercise", "optional"]
# #### Exercise: borrowing without a within-study correlation
#
# In the telomerase studies, sensitivity and specificity come from different people, so their errors
# are independent. With random effects by REML, how much strength, $1 - E$, does the logit
# sensitivity borrow? Where can it come from?
#
# *Hint:* `metalib.borrowing_of_strength` has an option called `method`. Try it without, too.

# %% tags=["exercise", "optional"]
logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
answer = None

# %% tags=["solution", "optional"]
logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
mine = metalib.borrowing_of_strength(logits, primary="sensitivity", method="REML")
answer = 1 - mine.efficiency

# %% tags=["exercise", "optional"]
check_answer("borrowing-between-studies", answer)

# %% [markdown] tags=["solution", "optional"]
# It all comes from the correlation *between* studies, $\rho$, which enters the weights through $T$.

# %% [markdown]
# ## Recap
#
# - Pooling adds up precisions. A joint analysis does the same with a matrix for each study, and so
#   corrects one outcome's error by the other's.
# - The efficiency $E$ is the joint variance over the separate one, and $1 - E$ is borrowed.
# - A study lends its information times its unusualness. Studies that differ only in size lend
#   nothing, however strong their correlation is.
# - A study without the primary outcome can still lend, and it changes what the others lend.
# - The worth of a missing result can only be guessed, so read the range and not just the ranking.

# %% tags=["exercise", "questions"] jupyter={"source_hidden": true}
ask(paper.exercises.QUESTIONS)

# %% [markdown]
# ## Part two: the paper's analyses, rerun
#
# The lesson ends here. What follows uses the library to redo the paper's tables, figures and
# simulation, and compares its printed results with ours. A table given as `data` takes the trials'
# place in the next section, and nowhere else.
#
# The paper has symbols of its own. It writes $n$ for our $k$, $V_i$ for $S_i$, $\rho_i$ for $r_i$
# and $\Psi$ for $T$. Its $T_i$ is a study's share, and its $w_i$ and $\hat w_i$ are the two axes of
# the borrowing-of-strength plot. The sections and equations that we cite by number are the paper's.
#
# ## The analysis in full

# %%
source = Path(data).expanduser() if data else DATA / "hypertension.csv"
studies = metalib.read(source, "outcomes", sheet=sheet, columns=columns, encoding=encoding)
if not data:
    studies["study"] += " " + trials.study
names = review.outcomes.names_in(studies)
has_estimates = any(column.endswith("_estimate") for column in studies)
method = method or ("REML" if has_estimates else "common")

fits = {}
if has_estimates:
    fits["Joint"] = metalib.fit_outcomes(
        studies, method=method, correlation=correlation, level=level
    )
    fits["Separate"] = review.outcomes.fit_separately(studies, method=method, level=level)
main = fits["borrowing"] = metalib.borrowing_of_strength(
    studies, primary=primary, method=method, correlation=correlation
)

# %% jupyter={"source_hidden": true}
name = page.text(names[main.primary])
each = {names[outcome]: main.with_primary(outcome) for outcome in main.outcomes}
notes = dict.fromkeys(note for fit in fits.values() for note in fit.notes)
review.sections.reading(studies, notes, own=bool(data))
page.table(
    review.borrowing.studies_table(studies, main).rename(columns={"T": "Share"}, level=1),
    "studies",
    f"The studies and their shares of the precision of {name}.",
    note="$B$ is the part of the share that is lent, and $R$ is $B$ as a percentage of the share.",
    folded=main.studies > 25,
)
page.table(
    review.borrowing.efficiency_table(each),
    "efficiency",
    f"What the joint analysis does for each outcome ({main.method}).",
)
pair = [main.primary, next(outcome for outcome in main.outcomes if outcome != main.primary)]
widths = "" if has_estimates else " The table has no estimates, so only their widths are shown."
page.figure(
    paper.figures.intervals_by_correlation(studies, pair, names, level),
    "intervals",
    f"Each study's {percent(level, None)} intervals, by its within-study correlation.{widths}",
    alt="Two panels of horizontal intervals, a row for each study and a panel for each outcome.",
)
if data:
    page.figure(
        plots.borrowing_plots(list(each.values()), list(each)),
        "own-borrowing",
        f"Borrowing-of-strength plots for {page.text(source.name)}.",
        alt="Studies scattered about a diagonal line; those furthest from it lend most.",
    )
if len(each) == 2:
    page.say(f"""
        @fig:intervals does not show which studies lend. @fig:contours is a map that
        does, for any study, past or planned. A study lends a large part of its share if its
        correlation is far, in either direction, from what the ratio of its standard errors would
        suggest. Here
        {(main.contributions().ratio > 0.1).sum()} of {main.studies} studies lend over a tenth of
        their share.
    """)
    page.figure(
        paper.figures.ratio_contours(main, names),
        "contours",
        f"""The lent fraction $R$ for {name}, as a function of a study's design.
        The average design is the $S$ that, shared by all, would give the same $\\Omega$.""",
        alt="Contours of R against the ratio of the standard errors and the correlation, with a "
        "valley along which a study lends nothing.",
    )
page.say("""
    A study's share is roughly the rise in variance if it were lost. That is a large-sample
    approximation, so @tab:leave-one-out gives the exact change beside it.
""")
page.table(
    review.borrowing.gains_table(main.leave_one_out(), "Rise in variance"),
    "leave-one-out",
    f"The studies that {name} could least afford to lose.",
)
review.borrowing.unreported_section(main)
if not data:
    page.figure(
        plots.contribution_bars([cvd, gaps], ["CVD, complete", "CVD, missing in five"]),
        "missing-shares",
        "Shares of the precision of CVD, as it is and if the last five trials had not reported it.",
        alt="With CVD missing, the largest borrowed shares belong to trials with both outcomes.",
    )
if has_estimates:
    own = {label: fits[label] for label in ("Separate", "Joint")}
    page.table(
        review.outcomes.pooled_table(own, names),
        "pooled",
        f"Pooled values ({method}). A joint fit uses all outcomes, and a separate fit one.",
        note="$\\tau$ is the between-study standard deviation.",
    )
    for at, outcome in enumerate(names):
        page.figure(
            review.outcomes.forest(own, outcome, names[outcome]),
            f"forest-{at}",
            f"The studies that report {page.text(names[outcome])}.",
            alt=f"Forest plot of {names[outcome]}, with its pooled value.",
        )

# %% tags=["review"]
review.covariates_section(studies, fits.get("Joint"), covariate, formula, correlation=correlation)

# %% [markdown]
# ## Size and design
#
# The paper defines a share for any precision matrix $W$, whether or not its trial is in the review.
# With outcome $j$ as the primary one, and $s_j^2$ its variance in that trial,
#
# $$\text{share}(W) = \frac{[\Omega W \Omega]_{jj}}{\Omega_{jj}}, \qquad
#   B(W) = \text{share}(W) - \frac{\Omega_{jj}}{s_j^2}.$$
#
# A trial of the same design with $c$ times the patients has the precision $cW$. While $\Omega$ is
# held fixed, its share and what it lends are both $c$ times as large (equations 13 and 14). So the
# design decides *whether* a trial lends, and given that, the size decides *how much*.


# %% tags=["lesson"]
def share_and_lent(W):
    share = (Omega @ W @ Omega)[STROKE, STROKE] / jointly
    return np.array([share, share - jointly / inv(W)[STROKE, STROKE]])


assert np.allclose([share_and_lent(each) for each in W], stroke.contributions().iloc[:, :2])
average_design = W.mean(axis=0)  # the inverse of the harmonic mean of equation 4

sizes = pd.DataFrame(index=pd.Index([0.5, 1, 2, 4], name="Size c"))
for c in sizes.index:
    assert np.allclose(share_and_lent(c * W[8]), c * share_and_lent(W[8]))
    assert np.isclose(share_and_lent(c * average_design)[1], 0)
    sizes.loc[c, ["Share (%)", "Lent (%)"]] = 100 * share_and_lent(c * W[8])
    resized = trials.copy()
    resized.loc[8, ["cvd_se", "stroke_se"]] /= np.sqrt(c)
    refit = metalib.borrowing_of_strength(resized, primary="stroke").contributions()
    sizes.loc[c, "Lent, with Ω recomputed (%)"] = 100 * refit.borrowed["Sy-Chi"]
sizes.round(1)

# %% jupyter={"source_hidden": true}
held, recomputed = sizes.iloc[-1, 1:] / 100
pulls = conclude(
    recomputed < held / 2,
    "A large trial pulls the pooled slope towards its own, and so stops being unusual.",
)
page.say(f"""
    These are Sy-Chi's figures for stroke. A trial of average design lends nothing at any of these
    sizes. The rule is a guide only to trials that are small beside the whole review. If Sy-Chi
    had really been {sizes.index[-1]:g} times as large, it would lend {percent(recomputed)} and not
    {percent(held)}. {pulls}
""")

# %% [markdown]
# ## Borrowing as a regression
#
# The paper's section 3.1 turns the matrices into a straight line. With stroke as the primary
# outcome, give each trial the two numbers
#
# $$u_i = \frac{r_i}{s_{i2} \sqrt{1 - r_i^2}}, \qquad v_i = \frac{1}{s_{i1} \sqrt{1 - r_i^2}},$$
#
# and regress $u$ on $v$ through the origin, by ordinary least squares. The coefficient is the
# pooled slope $b$. Each squared residual $e_i^2$ is the precision that the trial lends, so
#
# $$\frac{1}{\Omega_{22}} = \sum_i \frac{1}{s_{i2}^2} + \sum_i e_i^2, \qquad
#   B_i = \Omega_{22}\, e_i^2.$$


# %% tags=["lesson"]
def coordinates(table):
    root = np.sqrt(1 - table.corr_cvd_stroke**2)
    return table.corr_cvd_stroke / (table.stroke_se * root), 1 / (table.cvd_se * root)


u, v = coordinates(trials)
line = sm.OLS(u, v).fit()  # no constant, so it passes through the origin

assert np.isclose(line.params.item(), pooled_slope)
assert np.isclose(1 / alone + line.ssr, 1 / jointly)
assert np.allclose(jointly * line.resid**2, B)
print(f"Precision {1 / alone:.1f} from stroke alone, and {line.ssr:.1f} more from the residuals")

# %% [markdown]
# ### Adding one study
#
# A new trial adds its own precision for stroke, and a residual $e$ from the present line. The paper
# counts all of $e^2$, and notes that this is an approximation, because the line moves towards the
# new point. Least squares says by how much. With the leverage $h = v^2 / \sum_i v_i^2$, the
# precision grows by exactly
#
# $$\frac{1}{s_2^2} + \frac{e^2}{1 + h}.$$
#
# Here are three hypothetical trials, which all measure stroke equally well.

# %% tags=["lesson"]
planned = pd.DataFrame({"study": ["A", "B", "C"], "stroke_se": 0.2})
planned["cvd_se"], planned["corr_cvd_stroke"] = [0.18, 0.4, 0.1], [0.62, 0.7, 0.4]

u_new, v_new = coordinates(planned)
residual, leverage = u_new - pooled_slope * v_new, v_new**2 / (v**2).sum()
added = 1 / planned.stroke_se**2 + residual**2 / (1 + leverage)

priced = stroke.add_one_in(planned)
assert np.allclose(1 - 1 / (1 + jointly * added), priced.exact[planned.study])

# %% jupyter={"source_hidden": true}
page.figure(
    paper.figures.regression(
        pd.DataFrame({"u": u, "v": v}).set_axis(trials.study),
        pd.DataFrame({"u": u_new, "v": v_new}).set_axis(planned.study),
    ),
    "regression",
    """The ten trials as a regression through the origin, and three hypothetical new ones. Dashed
    lines are the fits after adding each of those.""",
    alt="Points around a line through the origin. One new trial is on the line, one far above it "
    "and one far below; the last two pull the line towards themselves.",
)
page.table(
    review.borrowing.gains_table(priced, "Fall in variance", planned),
    "planned",
    "What each hypothetical trial would do for stroke.",
    note="""The approximation is the trial's share (equation 8). The last column is the exact gain
    if the trial reported stroke and not CVD.""",
)
conclude.check(residual.abs().idxmin() == 0 and abs(residual[0]) < 0.1, "Trial A is on the line.")
conclude.check(residual[1] > 2 and residual[2] < -2, "Trials B and C lie on opposite sides.")
conclude.check(priced.approximate > priced.exact, "The paper's approximation is too high.")
page.say(f"""
    Trial A lies on the line in @fig:regression, and cuts the variance by
    {percent(priced.exact["A"])}, against {percent(priced.exact_primary_only["A"])} if it ignored
    CVD. Trials B and C are far from it, on opposite sides, and cut it by
    {percent(priced.exact["B"])} and {percent(priced.exact["C"])} (@tab:planned). The paper's
    approximation is meant for large reviews. With these ten trials it is too high by a factor of up
    to {number((priced.approximate / priced.exact).max(), 1)}.
""")

# %% [markdown]
# ### Equal correlations
#
# If all trials have the same correlation, it drops out of the line (section 3.3). What is left is
# the regression of one outcome's $1 / s$ on the other's. So the standard errors alone say which
# trials would lend, whatever that common correlation is.

# %% tags=["lesson"]
plain = sm.OLS(1 / s_stroke, 1 / s_cvd).fit()
assert np.allclose(plain.fittedvalues, stroke.designs().predicted)

parts = pd.DataFrame({"From the SEs alone": plain.resid**2 / plain.ssr}, index=trials.study)
for common in (0.3, 0.8):
    equal = metalib.borrowing_of_strength(trials.assign(corr_cvd_stroke=common), primary="stroke")
    borrowed = equal.contributions().borrowed
    assert np.allclose(borrowed / borrowed.sum(), parts["From the SEs alone"])
parts["With the real correlations"] = B / B.sum()
(100 * parts).round(1).rename_axis("Part of the borrowing (%)")

# %% [markdown]
# ## The guess in other tables
#
# The guess at a missing result is metalib's own, and not the paper's. Here it is tested in the
# same way on the other complete tables of these lessons, with a common effect. For the two
# diagnostic tests, the outcomes are the logits of sensitivity and specificity.

# %%
complete = {"Hypertension": trials, "Periodontal": gums}
for title, bundled in {"Telomerase": "telomerase", "PET": "pet"}.items():
    complete[title] = metalib.fit_accuracy(metalib.load(bundled), model="normal").as_outcomes()
records = {
    (title, shown[0].upper() + shown[1:]): paper.scenarios.hiding_results(table, outcome)
    for title, table in complete.items()
    for outcome, shown in review.outcomes.names_in(table).items()
}
records = pd.DataFrame(records).T

# %% jupyter={"source_hidden": true}
page.table(
    paper.tables.track_record(records),
    "track-record",
    "Choosing a study to chase, over every way of hiding one outcome's results.",
    note="""At least two results are hidden, and at least two kept.""",
)
edge = records.gain / records.gain_by_chance
page.say(f"""
    The first choice is the best in {percent(records.best.min(), 0)} to
    {percent(records.best.max(), 0)} of cases (@tab:track-record). On average it brings between
    {number(edge.min())} and {number(edge.max())} times the gain of a random choice. The 80%
    ranges hold {percent(records.covered.min(), 0)} to
    {percent(records.covered.max(), 0)} of the real gains. metalib's manual reports on further
    reviews, and in one of them the first choice was the best hardly more often than by chance.
""")

# %% [markdown]
# ## Three outcomes: a synthetic example
#
# With several secondary outcomes, shares are computed as before, from larger matrices. But what a
# study lends now has two parts (equation 44). The *mismatch* is the squared residual already seen,
# taken along the blend of secondary outcomes that best predicts this study's primary outcome. The
# *further* part is new. It arises when the meta-analysis as a whole leans on a different blend
# than this study does.

# %%
pain_trials = paper.scenarios.synthetic_pain_trials(seed)
pain = metalib.borrowing_of_strength(pain_trials, method="DL")

# %% jupyter={"source_hidden": true}
parts = pain.contributions().sum()
page.say(f"""
    In these {pain.studies} synthetic trials, adding function and sleep to pain
    {review.borrowing.gain_phrase(pain)}. Of that gain, {percent(parts.further / parts.borrowed, 0)}
    is the further part, which a borrowing-of-strength plot does not show (@fig:pain).
""")
page.figure(
    plots.contribution_bars([pain], ["Pain, in synthetic trials"]),
    "pain",
    """Synthetic trials of pain, function and sleep, with random effects: shares of the precision of
    pain. Bars with no blue are trials that do not report pain.""",
    alt="Stacked bars with direct, mismatch and further parts for twelve synthetic trials.",
)
review.borrowing.unreported_section(pain, "unreported", " of the synthetic trials")

# %% [markdown]
# ## Random effects: can the borrowing be estimated?
#
# With random effects, $W_i$ includes a between-study covariance that has to be estimated, so $E$
# and the $B_i$ become estimates too. The paper uses DerSimonian and Laird's moments, keeps each
# outcome's own $\tau^2$, and cuts the correlation off at ±1. It tests this on the hypertension
# trials' designs, adding $\alpha$ times their average covariance as heterogeneity.

# %%
simulation = paper.scenarios.estimated_borrowing(
    paper.claims.within_covariances(), primary=STROKE, replications=replications, seed=seed
)
comparable = paper.claims.is_the_papers(studies) and level == 0.95
ledger = paper.claims.ledger(studies, simulation) if comparable else []

# %% jupyter={"source_hidden": true}
page.table(
    paper.tables.simulation_table(simulation),
    "simulation",
    "True and estimated borrowing for stroke in synthetic data, as in the paper's Table 2.",
    note=f"""{replications:,} data sets a row; Monte Carlo standard errors in brackets. The rank
    correlation is between the estimated and the true $B_i$.""",
)
widest_gap = (simulation.estimated - simulation.true).abs().max()
conclude.check(np.diff(simulation.true) > 0, "This heterogeneity leaves less to borrow.")
page.say(f"""
    Heterogeneity of this kind makes the studies more alike, so there is less to borrow: the true
    efficiency rises from {number(simulation.true.iloc[0], 3)} to
    {number(simulation.true.iloc[-1], 3)}. Its median estimate is never more than
    {number(widest_gap, 3)} away (@tab:simulation), though a single review's estimate may be
    further. The median rank correlation between what the studies seem to lend and what they do
    lend is {number(simulation.ranks.iloc[0])} without heterogeneity, and
    {number(simulation.ranks.iloc[-1])} with the most.
""")

# %% [markdown]
# ## The paper's numbers and ours

# %% jupyter={"source_hidden": true}
if ledger:
    page.say(f"""
        The paper prints its inputs to two decimals. From them, our joint variance for CVD is
        {number(Omega[CVD, CVD], 5)}, and it prints
        {paper.claims.printed("CVD", "joint variance")}. So for each number we searched
        for the lowest and highest values that inputs within rounding of the printed ones can give.
        A printed number in that range counts as reproduced.
    """)
examples = {
    "borrowing, CVD missing in trials 6 to 10": gaps,
    "borrowing, synthetic pain trials": pain,
}
page.record(
    fits={label: fit.to_dict() for label, fit in (fits | examples).items()},
    ledger=ledger,
    seeds={"simulation and synthetic data": seed},
    data={"studies": source, "periodontal trials": DATA / "periodontal.csv"},
    used={"replications": replications, "method": method, "primary": main.primary},
)

# %% [markdown]
# ## Methods and sources
#
# Within-study covariances are taken as known, and unreported outcomes as missing at random. If
# outcomes go unreported because of their results, a joint analysis may reduce that bias but does
# not remove it. With random effects, efficiency compares the two analyses at the same $\tau^2$, so
# a separate fit that estimates its own may have a somewhat different standard error. Gains from
# adding or losing a result hold the between-study covariance fixed.
#
# - Copas JB, Jackson D, White IR, Riley RD. The role of secondary outcomes in multivariate
#   meta-analysis. *J R Stat Soc C* 2018;67:1177–1205.
# - The hypertension data are from that paper's Table 1, which credits Wang and colleagues (2005).
# - The periodontal data are those of Berkey and colleagues (1998), as the R package metadat gives
#   them.

# %% jupyter={"source_hidden": true}
if not data:
    page.say("""
        @tab:studies is the paper's Table 1 and @fig:intervals stands in for its Figure 1.
        @fig:borrowing holds its Figures 2 and 3, and @fig:shares its Figure 4; @fig:missing and
        @fig:missing-shares hold its Figures 5 and 6. @fig:contours is its Figure 7.
    """)

# %% tags=["summary"] jupyter={"source_hidden": true}
modest = conclude(
    1 - E["CVD"] < (1 - E["Stroke"]) / 3 and E["Stroke"] > 0.8,
    "The gain is modest and one-sided.",
    otherwise="The gain.",
)
largest, overall = lenders.People.nlargest(2).index, record.mean(axis=1)
both_count = conclude(set(largest) == set(lenders.index[1:3]), "The two largest trials come next.")
page.say(f"""
    In {len(trials)} trials of {trials.participants.sum():,} people, treating high blood pressure
    lowered the risks of cardiovascular disease (CVD) and of stroke.
    {paper.tables.printed_effects()} Pooling both in one model lets each sharpen the other, which is
    called borrowing strength.

    - **{modest}** The variance of the pooled effect falls by {percent(1 - stroke.efficiency)} for
      stroke, as much as {number(stroke.extra_studies, 1)} more trials would give, and by
      {percent(1 - cvd.efficiency)} for CVD.
    - **What a trial lends depends on how unusual it is, and on its size.** {lenders.index[0]},
      the most unusual, supplies {percent(B.max() / B.sum(), 0)} of what stroke borrows.
      {both_count}
    - **Missing outcomes change the picture.** If the last five trials lacked CVD, the gain for it
      would be {percent(1 - gaps.efficiency)}.
    - **Which study to chase can only be guessed.** Over all ways of hiding these trials' results,
      our guess picks the best study {percent(overall.best, 0)} of the time, against
      {percent(overall.best_by_chance, 0)} by chance and {percent(overall.best_by_size, 0)} by
      asking the largest trial.
    - **Complete and heterogeneous trials may gain next to nothing:** at most
      {percent(1 - gums_E.min())} in {len(gums)} trials of surgery for gum disease.
""")
if data:
    gains = (f"For {page.text(n)} it {review.borrowing.gain_phrase(f)}." for n, f in each.items())
    page.say(f"Part two makes a joint analysis of {page.text(source.name)}. {' '.join(gains)}")
