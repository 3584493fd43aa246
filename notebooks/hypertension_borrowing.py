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
# and often hardly at all. Standard errors and correlations are enough to tell which, and to find
# the studies that make the difference.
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
from numpy.linalg import inv

import metalib
from metalib.notebook import DATA, check_answer, check_seed, plots, replications_for, review
from metalib.notebook import copas2018 as paper

plots.use_style()

# %% [markdown]
# ## The question
#
# Trials measure several outcomes on the same patients, so the errors of their estimates are
# correlated. If one outcome has come out too high by chance, its neighbour probably has too. A
# joint meta-analysis can use that. How much does it gain over pooling the primary outcome alone,
# and where does the gain come from?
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
# Here is the library's answer, with stroke as the primary outcome. In this lesson we build it by
# hand, and check each step against it.

# %% tags=["lesson"]
stroke = metalib.borrowing_of_strength(trials, primary="stroke")
stroke

# %% [markdown]
# ## Pooling two outcomes at once
#
# Ordinary pooling gives each trial a weight of one over its variance, its *precision*. The pooled
# value's variance is one over the sum of the precisions. A joint analysis does the same with
# matrices. Trial $i$ has standard errors $c_i$ for CVD and $s_i$ for stroke, and a correlation
# $\rho_i$. These make its covariance matrix $V_i$, and the two pooled values have the covariance
# matrix $\Omega$:
#
# $$V_i = \begin{pmatrix} c_i^2 & \rho_i c_i s_i \\ \rho_i c_i s_i & s_i^2 \end{pmatrix},
#   \qquad \Omega = \left(\sum_i V_i^{-1}\right)^{-1}.$$
#
# For now we assume, as the paper does, that all trials share the same true effects.


# %% tags=["lesson"]
def covariance(c, s, rho):
    return np.array([[c**2, rho * c * s], [rho * c * s, s**2]])


CVD, STROKE = 0, 1  # their places in the matrices
inputs = trials[["cvd_se", "stroke_se", "corr_cvd_stroke"]].to_numpy()
V = np.array([covariance(c, s, rho) for c, s, rho in inputs])
precision = inv(V)  # ten matrices, each inverted on its own
Omega = inv(precision.sum(axis=0))

assert np.isclose(Omega[STROKE, STROKE], stroke["variance_joint[stroke]"].estimate)
pd.DataFrame(Omega, index=["CVD", "Stroke"], columns=["CVD", "Stroke"]).round(5)

# %% [markdown]
# The pooled values are still weighted sums of the trials' pairs of estimates $y_i$, but each
# weight is now a matrix too:
#
# $$\hat\mu = \sum_i W_i\, y_i, \qquad W_i = \Omega V_i^{-1}.$$
#
# The second row of $W_i$ holds the two weights with which trial $i$ enters the pooled effect on
# stroke. One is for its stroke estimate, and the other for its CVD estimate. In NumPy, `@`
# multiplies matrices, and does so for all ten trials at once.

# %% tags=["lesson"] alt="Weights on the stroke estimates are positive; those on the CVD estimates have either sign."
W = Omega @ precision
weights = pd.DataFrame(W[:, STROKE], index=trials.study, columns=["CVD", "Stroke"])
assert np.allclose(weights.sum(), [0, 1])

bars = weights.melt(var_name="Estimate", value_name="Weight", ignore_index=False)
ax = sns.barplot(bars.reset_index(), x="Weight", y="study", hue="Estimate")
ax.set(xlabel="Weight in the pooled effect on stroke", ylabel="")
plt.show()

# %% [markdown]
# The weights on stroke add up to 1, as in any average. The weights on CVD add up to 0, so the true
# effect on CVD cancels out, and only the CVD estimates' *errors* are left. If Sy-Chi's CVD
# estimate lies above those of MRC-1 and HDFP, its stroke estimate is probably too high as well, and
# the negative weight takes some of that error away. This correction is the source of the gain.
#
# ## How much is borrowed
#
# Call the primary outcome $p$. The **efficiency** $E$ compares the variance of its pooled value in
# the joint analysis with what pooling that outcome alone would give:
#
# $$E = \frac{\text{variance, jointly}}{\text{variance, alone}}
#     = \Omega_{pp} \sum_i \frac{1}{V_{i,pp}}.$$
#
# $E$ is at most 1, and $1 - E$ is the **borrowing of strength**. To gain as much without the other
# outcome, a review of $n$ trials would need $n(1 - E)/E$ more of them. In the code, `V[:, p, p]`
# holds $V_{i,pp}$, the variance of the primary outcome, for every trial.


# %% tags=["lesson"]
def efficiency(V, p):
    Omega = inv(inv(V).sum(axis=0))
    return Omega[p, p] * (1 / V[:, p, p]).sum()


E = pd.Series({"CVD": efficiency(V, CVD), "Stroke": efficiency(V, STROKE)})
assert np.isclose(E["Stroke"], stroke.efficiency)
pd.DataFrame({"E": E, "Borrowed": 1 - E, "More trials": len(V) * (1 - E) / E}).round(3)

# %% jupyter={"source_hidden": true}
from metalib.notebook import Slider, explore, number, page, percent

cvd = stroke.with_primary("cvd")
page.say(f"""
    For stroke, the joint analysis {review.borrowing.gain_phrase(stroke)}. For CVD it gains only
    {percent(1 - cvd.efficiency)}: borrowing need not be mutual. No estimate has entered these
    formulas, so you can tell whether a joint analysis will pay before any result is known.
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: strong correlations everywhere
#
# Give every trial a correlation of 0.9, and a standard error for stroke 1.5 times its own for CVD.
# Guess the efficiency $E$ for stroke, and then compute it. Put it in `answer`, and run the check.
#
# *Hint:* change the columns `corr_cvd_stroke` and `stroke_se`. The result of
# `metalib.borrowing_of_strength` has an `.efficiency`.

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
# Nothing is borrowed. The trials now differ only in size, so every $V_i^{-1}$ is a multiple of
# $\Omega^{-1}$, every $W_i$ is diagonal, and no CVD estimate gets any weight.

# %% [markdown]
# ## Who lends
#
# Each trial adds $W_i V_i W_i^\top = \Omega V_i^{-1} \Omega$ to the covariance of the weighted sum,
# and these terms add up to $\Omega$. So trial $i$ has a **share** $T_i$ in the pooled value, the
# counterpart of the percentage weight in a forest plot. Its primary outcome alone would have
# earned it $\Omega_{pp} / V_{i,pp}$. The rest, $B_i$, is what its other outcome **lends**:
#
# $$T_i = \frac{[\Omega V_i^{-1} \Omega]_{pp}}{\Omega_{pp}}, \qquad
#   B_i = T_i - \frac{\Omega_{pp}}{V_{i,pp}}.$$
#
# The $T_i$ add up to 1, and the $B_i$ to $1 - E$.

# %% tags=["lesson"]
p = STROKE
T = (Omega @ precision @ Omega)[:, p, p] / Omega[p, p]
B = T - Omega[p, p] / V[:, p, p]

assert np.allclose([T.sum(), B.sum()], [1, 1 - E["Stroke"]])
assert np.allclose(B, stroke.contributions().borrowed)
shares = pd.DataFrame({"Share T (%)": T, "Lent B (%)": B}, index=trials.study)
(100 * shares).round(2)

# %% jupyter={"source_hidden": true}
page.figure(
    plots.contribution_bars([stroke, cvd], ["Stroke", "CVD"]),
    "shares",
    "Each trial's share $T_i$ of the precision, and the part $B_i$ of it that is borrowed.",
    alt="Stacked bars for each trial: the share from the outcome itself, and the share borrowed.",
)
lender, lent_share = review.borrowing.main_lender(stroke)
page.say(f"""
    {trials.study[T.argmax()]} has the largest share for stroke, yet {percent(lent_share, 0)} of
    the borrowing comes from {lender}, a trial of middling size (@fig:shares).
""")

# %% [markdown]
# ## Why they lend
#
# A strong correlation is not enough, as the exercise showed. What counts is being *unusual*. In
# each trial, the error in the other outcome $o$ has a regression on the error in the primary one,
# with the slope $V_{i,po} / V_{i,pp}$. The pooled values have the slope
# $\Omega_{po} / \Omega_{pp}$. A trial lends to the extent that its slope differs from theirs. The
# paper scales the two slopes so that the square of their difference is exactly $B_i$:
#
# $$w_i = k_i \frac{V_{i,po}}{V_{i,pp}}, \qquad \hat w_i = k_i \frac{\Omega_{po}}{\Omega_{pp}},
#   \qquad k_i^2 = \frac{\Omega_{pp}}{V_{i,oo}\,(1 - \rho_i^2)}.$$

# %% tags=["lesson"]
p, o = STROKE, CVD
slope = V[:, p, o] / V[:, p, p]
pooled_slope = Omega[p, o] / Omega[p, p]
k = np.sqrt(Omega[p, p] / (V[:, o, o] * (1 - trials.corr_cvd_stroke**2)))
w, w_hat = k * slope, k * pooled_slope

assert np.allclose((w - w_hat) ** 2, B)
slopes = pd.DataFrame({"Slope": slope, "Pooled slope": pooled_slope, "w": w, "ŵ": w_hat})
slopes.set_axis(trials.study).round(2)

# %% [markdown]
# The **borrowing-of-strength plot** sets $w_i$ against $\hat w_i$. A trial that is like the rest
# lies on the diagonal, however large it is and however strong its correlation.

# %% jupyter={"source_hidden": true}
page.figure(
    plots.borrowing_plots([stroke, cvd], ["Stroke", "CVD"]),
    "borrowing",
    """Borrowing-of-strength plots. A trial lends the square of its orange line. Points that
    typically lie at the edge of the band would give $E = 0.9$.""",
    alt="Trials scattered about a diagonal line; those furthest from it lend most.",
    cover=True,
)
page.say(f"""
    {lender} stands out in @fig:borrowing because its slope is {number(slope[B.argmax()])}, against
    a pooled slope of {number(pooled_slope)}. It measures stroke more precisely than CVD, which is
    rare here, and it has the strongest correlation.
""")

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
    trial=Slider("Trial", 1, 10, 1, 9),
    correlation=Slider("Within-study correlation", -0.9, 0.9, 0.02, 0.9),
)

# %% [markdown]
# ## When an outcome is missing
#
# A trial that lacks the primary outcome cannot enter a separate analysis at all. It can enter a
# joint one, provided that the outcome is missing for reasons unrelated to its value. It has no
# precision for that outcome, and so its matrix gets zeros there. Suppose that the last five trials
# had reported only stroke, and that CVD is now the primary outcome. For those five,
#
# $$V_i^{-1} \text{ becomes } \begin{pmatrix} 0 & 0 \\ 0 & 1 / s_i^2 \end{pmatrix},$$
#
# and their whole share is lent. Nothing else changes.

# %% tags=["lesson"]
has_cvd = np.arange(10) < 5
partial = precision.copy()
partial[~has_cvd] = [[[0, 0], [0, 1 / s**2]] for s in trials.stroke_se[~has_cvd]]
Omega_gaps = inv(partial.sum(axis=0))

p = CVD
share = (Omega_gaps @ partial @ Omega_gaps)[:, p, p] / Omega_gaps[p, p]
lent = share - has_cvd * Omega_gaps[p, p] / V[:, p, p]

incomplete = trials.copy()
incomplete.loc[~has_cvd, ["cvd_se", "corr_cvd_stroke"]] = np.nan
gaps = metalib.borrowing_of_strength(incomplete, primary="cvd")
assert np.allclose(lent, gaps.contributions().borrowed)

reports = np.where(has_cvd, "Both outcomes", "Stroke only")
pd.DataFrame({"Lent to CVD (%)": 100 * lent}).groupby(reports).sum().round(1)

# %% jupyter={"source_hidden": true}
titles = ["CVD, complete", "CVD, missing in five"]
page.say(f"""
    For CVD, the joint analysis now {review.borrowing.gain_phrase(gaps)}. One might expect the five
    incomplete trials to supply that, yet only {percent(lent[~has_cvd].sum() / lent.sum(), 0)} of
    it is theirs. They pin down the pooled effect on stroke. That tells the complete trials how far
    off their own stroke estimates are, and so how to correct their CVD estimates. What a trial
    lends depends on the company that it keeps (@fig:missing and @fig:missing-shares).
""")
page.figure(
    plots.borrowing_plots([cvd, gaps], titles),
    "missing",
    """The trials as they are, and if the last five had not reported CVD. Those five drop to
    $w = 0$.""",
    alt="With CVD missing, five trials fall to the axis and the others leave the diagonal.",
)
page.figure(
    plots.contribution_bars([cvd, gaps], titles),
    "missing-shares",
    "Shares of the precision of CVD in the same two cases.",
    alt="With CVD missing, the largest borrowed shares belong to trials that report both outcomes.",
)

# %% [markdown]
# ## Which study to chase
#
# Would it be worth writing to a trial's authors for its missing result? Precisions add, so we can
# swap the trial's matrix for the one that it would have, and invert the sum again. If the
# precision grows by the matrix $D$, the primary outcome's variance falls by the fraction
#
# $$\text{gain} = 1 - \frac{[(\Omega^{-1} + D)^{-1}]_{pp}}{\Omega_{pp}}.$$
#
# In our example we know what each letter would bring back. A reviewer does not, so the library
# guesses that the missing standard error and correlation are like those of the other trials.

# %% tags=["lesson"]
D = (precision - partial)[~has_cvd]
Omega_after = inv(inv(Omega_gaps) + D)
gain = 1 - Omega_after[:, CVD, CVD] / Omega_gaps[CVD, CVD]

with_one_more = pd.concat([trials[:6], incomplete[6:]])  # MRC-2 has answered
answered = metalib.borrowing_of_strength(with_one_more)["variance_joint[cvd]"]
assert np.isclose(Omega_after[0, CVD, CVD], answered.estimate)

letters = pd.DataFrame({"Real gain (%)": 100 * gain}, index=trials.study[~has_cvd])
letters["Guessed gain (%)"] = 100 * gaps.missing_outcomes().exact.droplevel("outcome")
letters.round(1)

# %% jupyter={"source_hidden": true}
real, guessed = letters["Real gain (%)"], letters["Guessed gain (%)"]
page.say(f"""
    One letter could cut the variance by {percent(gain.max(), 0)}, while the one about
    {real.idxmin()} is not worth the stamp. The guesses rank the letters about right, but all are
    too hopeful, and that for Sy-Chi by a factor of {number(guessed["Sy-Chi"] / real["Sy-Chi"], 0)}.
    They come from the five complete trials, all of which measure CVD better than stroke. Use
    them to decide whom to write to, and not to promise a gain.
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: one letter to write
#
# Suppose instead that HDFP, MRC-1 and Sy-Chi had not reported stroke, and that you can write to
# the authors of only one. By what fraction would you expect the best choice to cut the variance of
# the pooled effect on stroke?
#
# *Hint:* `missing_outcomes()` ranks the gaps. Its column `exact` is the formula above, and
# `approximate` is a shortcut for small gains.

# %% tags=["exercise"]
holes = metalib.load("hypertension").assign(study=paper.tables.TRIAL_NAMES)
silent = holes.study.isin(["HDFP", "MRC-1", "Sy-Chi"])
holes.loc[silent, ["stroke_se", "corr_cvd_stroke"]] = np.nan
answer = None

# %% tags=["solution"]
holes = metalib.load("hypertension").assign(study=paper.tables.TRIAL_NAMES)
silent = holes.study.isin(["HDFP", "MRC-1", "Sy-Chi"])
holes.loc[silent, ["stroke_se", "corr_cvd_stroke"]] = np.nan
ranking = metalib.borrowing_of_strength(holes, primary="stroke").missing_outcomes()
answer = ranking.exact.max()

# %% tags=["exercise"]
check_answer("one-letter", answer)

# %% [markdown] tags=["solution"]
# The ranking rests on the guess that each trial's missing result is as precise, relative to its
# CVD result, as in the other trials. Sy-Chi comes last, although its real stroke result is the most
# precise of the three.

# %% [markdown] tags=["exercise"]
# #### Exercise: price a trial before it is run
#
# Write a function for the fraction by which a planned trial would cut the variance of the first
# outcome. It is given today's $\Omega$ and the planned trial's covariance matrix, both 2 × 2.
#
# *Hint:* what is $D$ when a whole trial is added?


# %% tags=["exercise"]
def worth(Omega, V_new):
    return None


# %% tags=["solution"]
def worth(Omega, V_new):
    after = inv(inv(Omega) + inv(V_new))
    return 1 - after[0, 0] / Omega[0, 0]


# %% tags=["exercise"]
check_answer("planned-trial", worth)

# %% [markdown] tags=["solution"]
# A new trial adds its whole precision, $D = V_\text{new}^{-1}$. The library does this for a table
# of planned trials in `add_one_in`, and the reverse in `leave_one_out`. The paper's shortcut is to
# take the trial's share $T$ as its gain, which overstates it, and badly so for a large trial.

# %% [markdown]
# ## When the correlations are unknown
#
# Within-study correlations are seldom published. A sensible first step is to give all trials the
# same one, and to vary it.

# %% tags=["lesson"] alt="Efficiency falls from 1 as the assumed correlation grows, and passes the real values for stroke and CVD at quite different correlations."
curve = pd.Series(name="E")
for rho in np.linspace(0, 0.9, 46):
    V_guess = np.array([covariance(c, s, rho) for c, s, _ in inputs])
    curve[rho] = efficiency(V_guess, STROKE)
assert np.allclose(curve, stroke.correlation_sensitivity(curve.index)["stroke"])

ax = sns.lineplot(curve, label="Either outcome, with one correlation for all")
ax.axhline(E["Stroke"], color="C1", linestyle="--", label="Stroke, real correlations")
ax.axhline(E["CVD"], color="C2", linestyle=":", label="CVD, real correlations")
ax.set(xlabel="Assumed within-study correlation", ylabel="Efficiency E")
ax.legend()
plt.show()

# %% jupyter={"source_hidden": true}
typical = trials.corr_cvd_stroke.mean()
at_typical = stroke.correlation_sensitivity([typical])["stroke"].item()
page.say(f"""
    With one correlation for all, both outcomes borrow equally, and only because the trials differ
    in the ratio of their standard errors. The curve is a guide and not a bound. Even the trials'
    real average correlation, {number(typical)}, would have promised a gain of
    {percent(1 - at_typical)}, which is too little for stroke and too much for CVD.
""")

# %% [markdown]
# ## A joint fit with estimates
#
# To see pooled values, we need trials that give them. These five compare surgery for gum disease
# with treatment without surgery (Berkey and colleagues, 1998). Each reports two differences in
# millimetres, in the depth of the pockets around the teeth and in the level of attachment. A
# positive difference favours surgery.

# %% tags=["lesson"]
gums = metalib.load("periodontal")
gums.set_index("study").filter(regex="depth|attachment").T.round(3)

# %% [markdown]
# These trials disagree by far more than their errors allow, so we let the true effects vary
# between trials, with a covariance matrix $\Sigma$. It is estimated by restricted maximum
# likelihood (REML), as in the lesson on telomerase.

# %% tags=["lesson"]
joint = metalib.fit_outcomes(gums, level=level)
joint.tidy().filter(regex="mean|tau2|rho", axis=0).round(3)

# %% [markdown]
# The terms `tau2` and `rho` are the variances and the correlation in $\Sigma$. A trial's estimates
# now stray from the mean both by their own errors, whose covariance matrix we call $S_i$, and by
# $\Sigma$. With that one change, all that we have built still holds:
#
# $$V_i = S_i + \Sigma, \qquad \hat\mu = \Omega \sum_i V_i^{-1} y_i.$$

# %% tags=["lesson"]
y = gums[["depth_estimate", "attachment_estimate"]].to_numpy()
errors = gums[["depth_se", "attachment_se", "corr_depth_attachment"]].to_numpy()
S = np.array([covariance(*row) for row in errors])

V_gums = S + joint.between.to_numpy()
Omega_gums = inv(inv(V_gums).sum(axis=0))
mu = Omega_gums @ sum(inv(V_i) @ y_i for V_i, y_i in zip(V_gums, y, strict=True))
assert np.allclose(mu, joint.means)
assert np.allclose(Omega_gums, joint.mean_covariance)

pooled = pd.DataFrame({"Mean (mm)": mu}, index=["Depth", "Attachment"])
pooled["SE"] = np.sqrt(np.diag(Omega_gums))
pooled["E"] = [efficiency(V_gums, p) for p in (0, 1)]
pooled["E if Σ were 0"] = [efficiency(S, p) for p in (0, 1)]
pooled.round(3)

# %% jupyter={"source_hidden": true}
both_ways = {"Alone": review.outcomes.fit_separately(gums, level=level), "Jointly": joint}
page.figure(
    plots.outcome_forest(both_ways, "depth", "Difference in probing depth (mm)"),
    "depth",
    f"Probing depth pooled alone and with attachment, with {percent(level, None)} intervals.",
    alt="Five trials favour surgery, and the two pooled diamonds are almost the same.",
)
page.say(f"""
    Surgery does better on depth by {number(mu[0])} mm, and worse on attachment by {number(-mu[1])}
    mm. But the joint analysis lowers the variances by at most {percent(1 - pooled.E.min())}, and
    the diamonds in @fig:depth can hardly be told apart. All trials report both outcomes, and
    adding the same $\\Sigma$ to every $S_i$ makes them still more alike. Expect a real gain mainly
    where outcomes are missing.

    > **How to report it.** We pooled probing depth and attachment level jointly, with random
    > effects estimated by REML and the trials' own within-study covariances.
    > {review.outcomes.pooled_sentence(joint, "depth", "the difference in depth, in mm,")} Borrowing
    > of strength, measured as Copas and colleagues (2018) describe, was
    > {percent(1 - pooled.E["Depth"])}.
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: borrowing without a within-study correlation
#
# In the telomerase studies, sensitivity and specificity come from different people, so their errors
# are independent. With random effects by REML, how much strength, $1 - E$, does the logit
# sensitivity borrow? Where can it come from?
#
# *Hint:* `metalib.borrowing_of_strength` has an option called `method`. Try it without, too.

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

# %% [markdown]
# ## Part two: the paper's analyses, rerun
#
# The lesson ends here. What follows uses the library to redo the paper's tables, figures and
# simulation, and compares every number that it prints with ours. The lesson always uses its own
# examples; a table given as `data` takes the trials' place in the next section.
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
    review.borrowing.studies_table(studies, main),
    "studies",
    f"The studies and their shares of the precision of {name}. $R = B / T$ is the lent fraction.",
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
        Nothing in @fig:intervals says at a glance which studies lend. @fig:contours is a map that
        does, for any study, past or planned. A study lends if its correlation is far, in either
        direction, from what the ratio of its standard errors would suggest. Here
        {(main.contributions().ratio > 0.1).sum()} of {main.studies} studies have $R$ above 0.1.
    """)
    page.figure(
        paper.figures.ratio_contours(main, names),
        "contours",
        f"""The lent fraction $R$ for {name}, as a function of a study's design.
        The average design is the $V$ that, shared by all, would give the same $\\Omega$.""",
        alt="Contours of R against the ratio of the standard errors and the correlation, with a "
        "valley along which a study lends nothing.",
    )
page.say("""
    A study's share $T_i$ is roughly the rise in variance if it were lost. That is a large-sample
    approximation, so @tab:leave-one-out gives the exact change beside it.
""")
page.table(
    review.borrowing.gains_table(main.leave_one_out(), "Rise in variance"),
    "leave-one-out",
    f"The studies that {name} could least afford to lose.",
)
assumption = """The missing standard error and correlations are assumed to be like those of the
    studies that report that outcome."""
if len(wanted := main.missing_outcomes()):
    page.table(
        review.borrowing.gains_table(wanted, "Fall in variance"),
        "chase",
        f"Unreported outcomes, ranked by what obtaining each one would do for {name}.",
        note=assumption,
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
# ## Three outcomes: a synthetic example
#
# With several secondary outcomes, $T_i$ and $B_i$ are computed as before, from larger matrices. But
# what a study lends now has two parts. The *mismatch* is the $(w_i - \hat w_i)^2$ already seen,
# taken along the blend of secondary outcomes that best predicts this study's primary outcome. The
# *further* part is new. It arises when the meta-analysis as a whole leans on a different blend
# than this study does.

# %%
check_seed(seed)
pain_trials = paper.scenarios.synthetic_pain_trials(seed)
pain = metalib.borrowing_of_strength(pain_trials, method="DL")

# %% jupyter={"source_hidden": true}
parts = pain.contributions().sum()
page.say(f"""
    In these {pain.studies} synthetic trials, adding function and sleep to pain
    {review.borrowing.gain_phrase(pain)}. Of that gain, {percent(parts.further / parts.borrowed, 0)}
    is the further part, which a borrowing-of-strength plot does not show (@fig:pain).
    @tab:unreported ranks what is missing.
""")
page.figure(
    plots.contribution_bars([pain], ["Pain, in synthetic trials"]),
    "pain",
    """Synthetic trials of pain, function and sleep, with random effects: shares of the precision of
    pain. Bars with no blue are trials that do not report pain.""",
    alt="Stacked bars with direct, mismatch and further parts for twelve synthetic trials.",
)
page.table(
    review.borrowing.gains_table(pain.missing_outcomes(), "Fall in variance"),
    "unreported",
    "The synthetic trials' unreported outcomes, ranked by what each would do for pain.",
    note=assumption,
)

# %% [markdown]
# ## Random effects: can the borrowing be estimated?
#
# With random effects, $V_i$ includes a between-study covariance that has to be estimated, so $E$
# and the $B_i$ become estimates too. The paper uses DerSimonian and Laird's moments, keeps each
# outcome's own $\tau^2$, and cuts the correlation off at ±1. It tests this on the hypertension
# trials' designs, adding $\alpha$ times their average covariance as heterogeneity.

# %%
replications = replications_for(replications, quick)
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
page.say(f"""
    Heterogeneity makes the studies more alike, so there is less to borrow: the true efficiency
    rises from {number(simulation.true.iloc[0], 3)} to {number(simulation.true.iloc[-1], 3)}. Its
    median estimate is never more than {number(widest_gap, 3)} away, and the studies are ranked in
    nearly the right order (@tab:simulation).
""")

# %% [markdown]
# ## The paper's numbers and ours

# %% jupyter={"source_hidden": true}
if ledger:
    page.say(f"""
        The paper prints its inputs to two decimals, and computed with more. Our joint variance for
        CVD is {number(Omega[CVD, CVD], 5)}, under the printed one. So for each number we searched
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
page.say("""
    With the default data, @tab:studies is the paper's Table 1 and @fig:intervals stands in for its
    Figure 1. @fig:borrowing holds its Figures 2 and 3, and @fig:shares its Figure 4; @fig:missing
    and @fig:missing-shares hold its Figures 5 and 6. The contour plot is its Figure 7.
""")

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"""
    What does treating high blood pressure do to the risks of cardiovascular disease (CVD) and of
    stroke? Both were measured in {len(trials)} trials of {trials.participants.sum():,} people.
    Pooling them in one model lets each sharpen the other, which is called borrowing strength.

    - **The gain is modest and one-sided.** The variance of the pooled effect falls by
      {percent(1 - stroke.efficiency)} for stroke, as much as {number(stroke.extra_studies, 1)} more
      trials would give, and by {percent(1 - cvd.efficiency)} for CVD.
    - **Unusual trials lend most, not large ones.** {lender} supplies {percent(lent_share, 0)} of
      what stroke borrows.
    - **Missing outcomes change the picture.** If half of the trials lacked CVD, the gain for it
      would rise to {percent(1 - gaps.efficiency)}.
    - **Complete and heterogeneous trials may gain next to nothing:** at most
      {percent(1 - pooled.E.min())} in {len(gums)} trials of surgery for gum disease.
""")
if data:
    gains = (f"For {page.text(n)} it {review.borrowing.gain_phrase(r)}." for n, r in each.items())
    page.say(f"Part two makes a joint analysis of {page.text(source.name)}. {' '.join(gains)}")
else:
    page.say("The hypertension trials' own estimates are not available, so we do not pool them.")
