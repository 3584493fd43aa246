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
# # Two tests in the same people
#
# When studies give two tests to the same people, the tests' errors are linked. In this example,
# pooling them together changes each test's accuracy little, but it sharpens the answer to the
# question that matters: which test is better, and by how much?
#
# - **Paper:** Trikalinos and colleagues (2013), *Agency for Healthcare Research and Quality*
# - **Example:** Two ultrasound signs as screening tests for trisomy 21 (Down syndrome)

# %% tags=["parameters"]
data: str | None = None  # a table of two to four tests; None for the trisomy 21 studies
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "both_tp=Both diseased"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
level: float = 0.95
bayes: bool | None = None  # whether to run MCMC; by default, only for the bundled studies
seed: int = 2013
quick: bool = False

# %%
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from scipy import linalg, optimize, stats
from scipy.special import expit, gammaln, logit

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
    review,
    with_interval,
    without,
)
from metalib.notebook import trikalinos2013 as paper

plots.use_style()
check_seed(seed)
conclude = Conclusions(strict=data is None and level == 0.95 and not quick)
report, confidence = review.paired, percent(level, None)

# %% [markdown]
# ## The question
#
# By the end of this lesson you will be able to:
#
# - compare two tests that were given to the same people, with an interval for their difference;
# - explain why that interval is narrower than separate analyses make it;
# - say which counts such an analysis needs, and what to do when a study does not give them all.
#
# A fetus with trisomy 21 (Down syndrome) tends to have short limbs. An ultrasound scan in the
# second trimester can measure the upper arm bone, the *humerus*, and the thigh bone, the *femur*.
# Either can serve as a screening test, which is positive when the bone is short for the fetus's
# age. Which sign finds more of the affected pregnancies, and which raises fewer false alarms?
#
# The usual way to compare two tests is to pool each on its own and subtract. That treats the two
# results as if they came from different people in different studies. They seldom do: here one scan
# measures both bones. What the tests share cancels out of their difference, but only if the model
# knows about it. We will see that in one study first, then pool one difference, and last pool
# everything at once.
#
# > **Not for clinical decisions.** Trikalinos and colleagues chose these studies to illustrate a
# > method, and warn against acting on the results. Prenatal screening does not rest on one isolated
# > sign. The same caution holds for everything here.
#
# ## The studies
#
# Each test has the usual four counts: true positives and false negatives among the affected, and
# false positives and true negatives among the healthy. Two more columns make the table a paired
# one. `both_tp` counts the affected who had *both* signs, and `both_fp` the healthy who had both.
# Many studies do not report these *joint counts*, and the studies from the twelfth row on measured
# the femur alone.

# %% tags=["lesson"]
trisomy = metalib.read(DATA / "trisomy.csv")
shown = trisomy.set_index("study").astype("Int64")
shown.columns = shown.columns.str.split("_", expand=True)  # humerus_tp on two lines
shown.head(13).astype(object).fillna("–")

# %% jupyter={"source_hidden": true}
if data:
    page.say("""
        This run was given a table of its own. Its analysis is in the section *Which test is
        better?* and in the summary. All other sections stay with the trisomy studies.
    """)

# %% [markdown]
# One call fits the joint model. These are its first results: each test's pooled sensitivity and
# specificity, and the differences, humerus minus femur. The rest of the lesson explains where they
# come from.

# %% tags=["lesson"]
trisomy_fit = metalib.fit_paired(trisomy, level=level)
trisomy_fit.tidy().head(6).round(3)

# %% [markdown]
# To see what that model has to capture, look at the studies that measured both bones. We follow the
# paper and work with the shares who test *positive*: the true-positive rate (TPR, the sensitivity)
# among the affected, and the false-positive rate (FPR, one minus the specificity) among the
# healthy.

# %% tags=["lesson"] alt="The femur's rate against the humerus's in each study, for true and for false positives. Both clouds slope loosely upwards, and most false-positive rates are higher for the femur."
paired = trisomy.dropna(subset="humerus_tp").set_index("study")
rates = pd.DataFrame()
for bone in ("humerus", "femur"):
    tp, fn, fp, tn = (paired[f"{bone}_{cell}"] for cell in ("tp", "fn", "fp", "tn"))
    rates[f"TPR, {bone}"], rates[f"FPR, {bone}"] = tp / (tp + fn), fp / (fp + tn)

figure, panels = plt.subplots(1, 2, figsize=(7, 3.3), layout="constrained")
for panel, rate, top in zip(panels, ("TPR", "FPR"), (0.8, 0.18), strict=True):
    sns.scatterplot(rates, x=f"{rate}, humerus", y=f"{rate}, femur", ax=panel)
    panel.plot([0, top], [0, top], color="grey", linestyle=":")  # equal rates
plt.show()

# %% [markdown]
# Each point is a study, and the dotted line marks equal rates. The femur raises more false alarms
# in most of them. A study with a high rate for the humerus tends to have a high rate for the femur,
# perhaps because it drew the line for "short" more generously. The trend is clearer for the healthy
# than for the affected, who are few. That is a link *between* studies. There is a second link,
# *within* each study, which this picture cannot show.

# %% jupyter={"source_hidden": true}
trend = rates.corr(method="spearman")
conclude.check(
    [
        (rates["FPR, femur"] > rates["FPR, humerus"]).mean() > 0.5,
        trend.loc["FPR, femur", "FPR, humerus"] > trend.loc["TPR, femur", "TPR, humerus"] > 0,
    ],
    "The femur mostly raises more false alarms, and the tests' rates rise together.",
)

# %% [markdown]
# ## Two tests in one study
#
# Take the affected pregnancies of the first study. Each falls into one of four cells: positive on
# both tests, on the first only, on the second only, or on neither. The two tests' totals are the
# *margins* of this table, and the joint count fixes its inside.


# %% tags=["lesson"]
def four_cells(a, b, both, total):
    """Positive on both, the first only, the second only and neither."""
    return np.array([both, a - both, b - both, total - a - b + both])


study = paired.loc["Benacerraf 1991"].astype(int)
a, b, both = study.humerus_tp, study.femur_tp, study.both_tp
n = study.humerus_tp + study.humerus_fn
first_study = a, b, both, n
pd.DataFrame(
    four_cells(a, b, both, n).reshape(2, 2),
    index=["Short humerus", "Normal humerus"],
    columns=["Short femur", "Normal femur"],
)

# %% [markdown]
# The signs mostly agree. Suppose that, by chance, this study recruited a few more fetuses with
# short limbs than usual. *Both* sensitivities would come out too high, and their difference would
# hardly move. To see this, run the study many times: once with both tests in the same people, and
# once with a separate group for each test. The true rates are the same in both designs.

# %% tags=["lesson"] alt="Two histograms of simulated differences with the same centre. The one for the same people is much narrower than the one for separate groups."
pi_a, pi_b, pi_both = a / n, b / n, both / n
rng, repeats = np.random.default_rng(seed), 20_000
tables = rng.multinomial(n, four_cells(pi_a, pi_b, pi_both, 1), repeats)
same = (tables[:, 1] - tables[:, 2]) / n  # those on whom the tests agree drop out
apart = (rng.binomial(n, pi_a, repeats) - rng.binomial(n, pi_b, repeats)) / n

simulated = {"The same people": same, "Separate groups": apart}
axes = sns.histplot(simulated, bins=np.arange(-10.5, 15) / n, element="step")
axes.set(xlabel="Simulated difference in sensitivity", ylabel="Repeats")
plt.show()

# %% [markdown]
# A formula gives the spread of each histogram. Write $\pi_A$ and $\pi_B$ for the two rates, and
# $\pi_{++}$ for the share positive on both. Among $n$ people,
#
# $$\operatorname{var}(\hat \pi_A - \hat \pi_B) = \frac{\pi_A (1 - \pi_A)}{n}
#   + \frac{\pi_B (1 - \pi_B)}{n} - 2\,\frac{\pi_{++} - \pi_A\,\pi_B}{n}.$$
#
# The first two terms are the usual binomial variances. The last fraction is the *covariance* of the
# two rates. It is zero for independent tests, where $\pi_{++} = \pi_A\,\pi_B$, and positive for
# tests that agree more often than that.

# %% tags=["lesson"]
variances = pi_a * (1 - pi_a) / n + pi_b * (1 - pi_b) / n
covariance = (pi_both - pi_a * pi_b) / n

se_apart, se_paired = np.sqrt(variances), np.sqrt(variances - 2 * covariance)
assert np.allclose([same.std(), apart.std()], [se_paired, se_apart], rtol=0.03)
print(f"Difference in sensitivity:   {pi_a - pi_b:.3f}")
print(f"SE without the covariance:   {se_apart:.3f}")
print(f"SE with the covariance:      {se_paired:.3f}")

# %% [markdown] tags=["exercise"]
# #### Exercise: why pairing narrows a difference
#
# Of 100 patients, test A detects 80, test B detects 70, and 68 are positive on both. What is the
# standard error of the difference between the two sensitivities, as a proportion? Compare it with
# the one for two separate groups of 100.
#
# *Hint:* find the two variances and the covariance, as above.

# %% tags=["exercise"]
answer = None

# %% tags=["solution"]
variances = (0.8 * 0.2 + 0.7 * 0.3) / 100
covariance = (0.68 - 0.8 * 0.7) / 100
answer = (variances - 2 * covariance) ** 0.5

# %% tags=["exercise"]
check_answer("paired-error", answer)

# %% [markdown] tags=["solution"]
# Separate groups would give the square root of `variances` alone, which is much more. A patient on
# whom the tests agree adds noise to each rate, but none to their difference.

# %% [markdown]
# ## Pooling one difference
#
# Every study that gives its joint count has such a difference $y_i$, with such a variance $s_i^2$.
# Here they are as a forest plot. The grey bars are the intervals that we would draw if we ignored
# the pairing.

# %% tags=["lesson"] alt="A forest plot of the difference in sensitivity in each study with a joint count. Each interval that allows for the pairing lies inside the one that ignores it."
counted = paired.dropna(subset="both_tp")
size = counted.humerus_tp + counted.humerus_fn
humerus, femur = counted.humerus_tp / size, counted.femur_tp / size
overlap = counted.both_tp / size
gap = humerus - femur
s2_apart = (humerus * (1 - humerus) + femur * (1 - femur)) / size
s2 = s2_apart - 2 * (overlap - humerus * femur) / size

figure, axes = plt.subplots(figsize=(6.5, 3.2), layout="constrained")
grey = {"fmt": "none", "color": "lightgrey", "lw": 7, "label": "Pairing ignored"}
axes.errorbar(gap, gap.index, xerr=1.96 * s2_apart**0.5, **grey)
axes.errorbar(gap, gap.index, xerr=1.96 * s2**0.5, fmt="o", label="Pairing allowed for")
axes.axvline(0, color="grey", linestyle=":")  # no difference
axes.set_xlabel("Sensitivity of the humerus minus that of the femur")
axes.invert_yaxis()
figure.legend(loc="outside lower center", ncols=2)
plt.show()

# %% [markdown]
# These can be pooled like any other estimates. With $\tau^2$ for the variance of the true
# differences between studies, each study has the weight $w_i = 1 / (s_i^2 + \tau^2)$, and
#
# $$\hat\mu = \frac{\sum_i w_i\,y_i}{\sum_i w_i}, \qquad
#   \operatorname{SE}(\hat\mu) = \frac{1}{\sqrt{\sum_i w_i}}.$$
#
# We let the library estimate $\tau^2$. The `assert` stops the notebook unless it finds our mean.

# %% tags=["lesson"]
gaps = pd.DataFrame({"gap_estimate": gap, "gap_se": s2**0.5}).reset_index()
one_difference = metalib.fit_outcomes(gaps)

w = 1 / (s2 + one_difference["tau2[gap]"].estimate)
mean, se = (w * gap).sum() / w.sum(), w.sum() ** -0.5
assert np.allclose([mean, se], one_difference["mean[gap]"][:2], atol=1e-4)
print(f"From {len(gap)} of the {len(trisomy)} studies: {mean:.3f} (SE {se:.3f})")

# %% [markdown]
# That is a paired meta-analysis, but it leaves out most of our studies. It also says nothing of
# either test's own accuracy, and takes a difference of a few small counts as normal. The joint
# model mends all three faults.
#
# ## Pooling everything at once
#
# The joint model gives each study four true logits: a sensitivity and a specificity for each test.
# They vary between studies, and may do so together, which is the link between studies. Within a
# study, it describes the four cells of each group's table, which is the link within.
#
# The fit returns pooled logits, and their covariance matrix $\Omega$. To see what it says, draw
# plausible pairs of pooled logit sensitivities: first from an analysis of each test on its own, and
# then from the joint one.

# %% tags=["lesson"] alt="Two clouds of points with about the same width and height. The cloud from separate analyses is round; the one from the joint analysis is drawn out along the line of equal sensitivities."
each_alone = metalib.fit_paired(trisomy, covariance="separate", level=level)
two = ["sensitivity[humerus]", "sensitivity[femur]"]

analyses = {"Separate analyses": each_alone, "Joint analysis": trisomy_fit}
figure, panels = plt.subplots(1, 2, figsize=(7, 3.8), sharex=True, sharey=True)
for panel, (title, fit) in zip(panels, analyses.items(), strict=True):
    Omega = fit.mean_covariance.loc[two, two]
    cloud = rng.multivariate_normal(fit.means[two], Omega, 600)
    sns.scatterplot(x=cloud[:, 0], y=cloud[:, 1], s=9, alpha=0.5, linewidth=0, ax=panel)
    panel.axline((-0.6, -0.6), slope=1, color="grey", linestyle=":")  # no difference
    panel.set(title=title, xlabel="Logit TPR, humerus", ylabel="Logit TPR, femur")
    panel.set_aspect("equal")
plt.show()

# %% [markdown]
# Each test's interval is the shadow of a cloud on its own axis, and the two clouds cast much the
# same shadows. The difference is the distance from the dotted line, and in that direction the joint
# cloud is thinner. The rule is the same as in a single study: two variances, less twice a
# covariance.
#
# $$\operatorname{var}(\hat\mu_1 - \hat\mu_2) = \Omega_{11} + \Omega_{22} - 2\,\Omega_{12}.$$
#
# ### What each link buys
#
# Let us add the links one at a time. `pairing=False` keeps the link between studies, but takes the
# tests as independent within each. The table is for the sensitivities, on the logit scale.

# %% tags=["lesson"]
between_only = metalib.fit_paired(trisomy, pairing=False, level=level)
links = {"No link": each_alone, "Between studies": between_only}
links["Between and within"] = trisomy_fit
logit_gap = "logit_sensitivity_difference[humerus,femur]"

parts = pd.DataFrame(columns=["Ω11", "Ω22", "Ω12", "SE of the difference"], dtype=float)
for name, fit in links.items():
    Omega = fit.mean_covariance.loc[two, two].to_numpy()
    se = np.sqrt(Omega[0, 0] + Omega[1, 1] - 2 * Omega[0, 1])
    assert np.isclose(se, fit[logit_gap].se, atol=1e-3)
    parts.loc[name] = Omega[0, 0], Omega[1, 1], Omega[0, 1], se
parts.map(number, decimals=3)

# %% [markdown]
# The femur's variance hardly changes from row to row. That of the humerus, which has fewer studies,
# falls a little. Most of the gain is in the covariance, which separate analyses take to be zero.
#
# Here all of the gain comes with the first link, and the second even gives a little back. A model
# without the link within studies still sees the two rates move together, and puts it all down to a
# correlation $\rho$ between studies. The joint counts tell it how much of that is chance. They make
# the model more faithful, which need not make its interval narrower.

# %% jupyter={"source_hidden": true}
errors, own_variances = parts["SE of the difference"], parts["Ω11"] + parts["Ω22"]
rho = "rho[sensitivity[humerus],sensitivity[femur]]"
conclude.check(
    [
        parts["Ω22"].max() < 1.05 * parts["Ω22"].min(),
        *(parts["Ω11"].iloc[1:] / parts["Ω11"].iloc[0]).between(0.7, 1),
        2 * parts["Ω12"].iloc[2] > own_variances.iloc[0] - own_variances.iloc[2],
        errors.iloc[1] < errors.iloc[2] < errors.iloc[0],
        between_only[rho].estimate > trisomy_fit[rho].estimate,
    ],
    "The gain is mostly in the covariance, and comes with the link between studies.",
)

# %% [markdown] tags=["exercise"]
# #### Try it: how much the tests agree
#
# The figure below forgets the joint counts, and assumes one within-study correlation $r$ for all
# the studies. Raise it, and watch which intervals respond. Even at 0 the joint analysis gains.
# Which link between the tests is left?

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.agreement,
    """The normal model of the trisomy studies that report both signs, with their joint counts
    replaced by one hypothetical correlation.""",
    alt="The intervals of the differences are narrower in the joint analysis; the others are not.",
    correlation=Slider("Correlation within a study", 0, 0.9, 0.1, 0.6),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: one test at a time
#
# The synthetic table `paired.csv`, among the templates, holds eight studies of CT and MRI. Fit it
# jointly, and again with each test pooled on its own. How many times as large does the standard
# error of the difference in sensitivity become? Then do the same for CT's own sensitivity.
#
# *Hint:* set `covariance="separate"`, and compare `["sensitivity_difference[ct,mri]"].se` in the
# two fits.

# %% tags=["exercise"]
synthetic = metalib.read(DATA / "templates" / "paired.csv")
together = metalib.fit_paired(synthetic)
answer = None

# %% tags=["solution"]
synthetic = metalib.read(DATA / "templates" / "paired.csv")
together = metalib.fit_paired(synthetic)
alone = metalib.fit_paired(synthetic, covariance="separate")
wanted = "sensitivity_difference[ct,mri]"
answer = alone[wanted].se / together[wanted].se

# %% tags=["exercise"]
check_answer("ignore-the-pairing", answer)

# %% [markdown] tags=["solution"]
# For CT's own sensitivity the ratio is close to 1. Pairing tells us little that is new about
# either test. It tells us that their errors move together, and so cancel in a comparison.

# %% [markdown] tags=["optional"]
# #### Optional: the paper's normal model, by hand
#
# The paper first pools such studies in the way that we know from a single test: turn each rate into
# a logit, and treat the logits as normal with a known covariance. Near $\pi$, the logit has the
# slope $1 / \{\pi\,(1 - \pi)\}$. Multiplying the covariance of two rates by their slopes gives
#
# $$\operatorname{cov}(\operatorname{logit} \hat \pi_A, \operatorname{logit} \hat \pi_B) \approx
#   \frac{\pi_{++} - \pi_A\,\pi_B}{n\;\pi_A (1 - \pi_A)\;\pi_B (1 - \pi_B)}.$$
#
# This holds for any two overlapping sets of people, with $\pi_{++}$ the share who are in both. A
# set overlaps itself completely, which gives the familiar variance $1 / \{n\,\pi\,(1 - \pi)\}$. The
# paper pools three logits in each group: the two tests', and that of the *joint rate* $\pi_{++}$
# itself.


# %% tags=["lesson", "optional"]
def observed_logits(a, b, both, n):
    """The logits of the first test, the second and both, and their covariance."""
    overlap = np.array([[a, both, both], [both, b, both], [both, both, both]]) / n
    p = np.diag(overlap)
    slope = 1 / (p * (1 - p))
    return logit(p), (overlap - np.outer(p, p)) / n * np.outer(slope, slope)


logits, within = observed_logits(*first_study)
names = ["Humerus", "Femur", "Both"]
pd.DataFrame(within, index=names, columns=names).round(3)

# %% [markdown] tags=["optional"]
# That is the *within-study covariance* of the first study's affected pregnancies. Separate
# analyses keep only the variances on its diagonal, and set the rest to zero.

# %% [markdown] tags=["exercise", "optional"]
# #### Exercise: a difference of two logits
#
# Complete this function, which takes one group's counts and returns the standard error of
# $\operatorname{logit} \hat \pi_A - \operatorname{logit} \hat \pi_B$. Of `n` people, `a` are
# positive on the first test, `b` on the second, and `both` on both. The check tries it on several
# studies.
#
# *Hint:* a difference has the two variances, less twice the covariance. Only the covariance is left
# for you to write.


# %% tags=["exercise", "optional"]
def logit_difference_se(a, b, both, n):
    pi_a, pi_b = a / n, b / n
    slope_a, slope_b = 1 / (pi_a * (1 - pi_a)), 1 / (pi_b * (1 - pi_b))
    variances = slope_a / n + slope_b / n
    covariance = ...  # of the two logits; the share positive on both is both / n
    return (variances - 2 * covariance) ** 0.5


answer = logit_difference_se


# %% tags=["solution", "optional"]
def logit_difference_se(a, b, both, n):
    pi_a, pi_b, pi_both = a / n, b / n, both / n
    slope_a, slope_b = 1 / (pi_a * (1 - pi_a)), 1 / (pi_b * (1 - pi_b))
    variances = slope_a / n + slope_b / n
    covariance = (pi_both - pi_a * pi_b) / n * slope_a * slope_b
    return (variances - 2 * covariance) ** 0.5


answer = logit_difference_se


# %% tags=["exercise", "optional"]
check_answer("logit-difference", answer)

# %% [markdown] tags=["solution", "optional"]
# Try `logit_difference_se(10, 10, 10, 20)`, where the tests never disagree. The answer is 0: the
# approximation believes that 20 people have settled the difference exactly. Empty cells are this
# model's weak point.

# %% [markdown] tags=["optional"]
# A study has six logits $y_i$, three for the affected and three for the healthy. Those are
# different people, so its covariance $S_i$ has two blocks and zeros elsewhere.
#
# To rebuild the paper's analysis we need two things from its authors. They filled in the joint
# counts that the studies left out, so we use their *completed* table. And an empty cell makes $S_i$
# singular: some combination of the logits seems to have no error at all. So they added 0.5, a
# *ridge*, to the variances of two such studies. Part two looks at both choices.

# %% tags=["lesson", "optional"]
filled_in = metalib.read(DATA / "trisomy_completed.csv").dropna(subset="humerus_tp")
ridged = ["Biagiotti 1994", "Lockwood 1993"]

y, S = [], []
for s in filled_in.itertuples():
    affected, healthy = s.femur_tp + s.femur_fn, s.femur_fp + s.femur_tn
    y1, S1 = observed_logits(s.humerus_tp, s.femur_tp, s.both_tp, affected)
    y0, S0 = observed_logits(s.humerus_fp, s.femur_fp, s.both_fp, healthy)
    if s.study in ridged:
        S1 += 0.5 * np.eye(3)
    y.append(np.concatenate([y1, y0]))
    S.append(linalg.block_diag(S1, S0))
y, S = np.array(y), np.array(S)
print("Logits:", y.shape, " Covariances:", S.shape)

# %% [markdown] tags=["optional"]
# The studies' true logits vary around their mean $\mu$ with a *between-study covariance* $T$,
# which holds the link that we saw in the scatter plots. So the model has both links:
#
# $$y_i \sim N(\mu,\; S_i + T).$$
#
# Given $T$, the estimate of $\mu$ is a weighted mean, as in any meta-analysis, but with
# matrices for weights. Its covariance is $\Omega$:
#
# $$W_i = (S_i + T)^{-1}, \qquad \Omega = \left(\sum_i W_i\right)^{-1}, \qquad
#   \hat\mu = \Omega \sum_i W_i\,y_i.$$
#
# We choose the $T$ that maximises the restricted log-likelihood (REML),
#
# $$\ell = \tfrac12 \Big\{ \log|\Omega| + \sum_i \log|W_i|
#   - \sum_i (y_i - \hat\mu)^\top W_i\,(y_i - \hat\mu) \Big\}.$$
#
# Searching over a triangular $L$, with $T = L L^\top$, keeps $T$ a valid covariance. We
# keep to the paired studies here. One of the femur alone would bring two logits, and the matching
# block of $T$.


# %% tags=["lesson", "optional"]
def weighted_mean(y, S, between):
    """The pooled logits, their covariance and the restricted log-likelihood."""
    each = range(len(y))
    W = np.linalg.inv(S + between)  # a matrix of weights for each study
    Omega = np.linalg.inv(W.sum(axis=0))
    mu = Omega @ sum(W[i] @ y[i] for i in each)
    squares = sum((y[i] - mu) @ W[i] @ (y[i] - mu) for i in each)
    log_determinants = np.log(np.linalg.det([Omega, *W])).sum()
    return mu, Omega, (log_determinants - squares) / 2


def pool(y, S):
    """The pooled logits and their covariance, at the REML estimate of T."""
    size = y.shape[1]
    triangle = np.tril_indices(size)

    def between(entries):
        L = np.zeros((size, size))
        L[triangle] = entries
        return L @ L.T

    start = 0.5 * np.eye(size)[triangle]
    best = optimize.minimize(lambda x: -weighted_mean(y, S, between(x))[2], start)
    return weighted_mean(y, S, between(best.x))[:2]


# %% [markdown] tags=["optional"]
# That is the whole model. Here are its pooled rates in percent, which are row c of the paper's
# Table 8.

# %% tags=["lesson", "optional"]
mu, Omega = pool(y, S)

ridge = {"ridge": 0.5, "ridge_studies": "; ".join(ridged)}
normal = metalib.fit_paired(filled_in, model="normal", **ridge)
pooled = pd.DataFrame(expit(mu).reshape(2, 3), index=["TPR", "FPR"], columns=names)
in_library = normal.tidy().estimate
assert np.isclose(pooled.Humerus.TPR, in_library["sensitivity[humerus]"], atol=1e-3)
assert np.isclose(pooled.Femur.FPR, 1 - in_library["specificity[femur]"], atol=1e-3)

(100 * pooled).round(1)

# %% [markdown] tags=["optional"]
# Now cut the links one at a time, as we did above. Keeping only the diagonal of each $S_i$ cuts the
# link within studies. Pooling each test's own two logits cuts the link between them too.

# %% tags=["lesson", "optional"]
unpaired = S * np.eye(6)  # keeps the diagonals
Omega_between = pool(y, unpaired)[1]

Omega_separate = np.zeros((6, 6))
for own in ([0, 3], [1, 4]):  # the humerus's TPR and FPR, then the femur's
    block = np.ix_(own, own)
    Omega_separate[block] = pool(y[:, own], unpaired[:, *block])[1]

normal_parts = pd.DataFrame(columns=parts.columns, dtype=float)
for name, each in zip(links, (Omega_separate, Omega_between, Omega), strict=True):
    se = np.sqrt(each[0, 0] + each[1, 1] - 2 * each[0, 1])
    normal_parts.loc[name] = each[0, 0], each[1, 1], each[0, 1], se

assert np.isclose(se, normal[logit_gap].se, atol=1e-3)  # with both links
normal_parts.map(number, decimals=3)

# %% jupyter={"source_hidden": true} tags=["optional"]
with_ridge, without_ridge = (
    metalib.fit_paired(filled_in, model="normal", covariance="separate", **options)[logit_gap].se
    for options in (ridge, {"se": "observed"})
)
no_link, one_link, two_links = normal_parts["SE of the difference"]
assert np.isclose(no_link, with_ridge, atol=1e-3)
both_gain = """In this model each link narrows the interval. Unlike ours, it takes the filled-in
    joint counts as observed."""
page.say(f"""
    {conclude(no_link > one_link > two_links, both_gain)} The last two standard errors are those of
    the paper's rows d and c. The first, {number(no_link, 3)}, is not the {number(without_ridge, 3)}
    of its separate analyses in row a, because we kept the ridge so that only the links would
    change. Row a has no ridge, and needs none, since it ignores the cells that are empty.
""")

# %% [markdown]
# ## When a study gives only the margins
#
# Many studies say how many were positive on each test, but not how many on both. Rodis 1991 had 11
# affected fetuses, of whom 7 had a short humerus and 2 a short femur. Three tables fit that report.


# %% tags=["lesson"]
def possible_tables(a, b, both, n):
    joint = np.arange(max(a + b - n, 0), min(a, b) + 1) if np.isnan(both) else [both]
    return np.array([four_cells(a, b, j, n) for j in joint], dtype=int)


cell_names = ["Both", "Humerus only", "Femur only", "Neither"]
tables = possible_tables(7, 2, np.nan, 11)
rodis = pd.DataFrame(tables, index=["First", "Second", "Third"], columns=cell_names)
rodis

# %% [markdown]
# The joint model does not pick one. It adds up the probabilities of all three, and learns from the
# other studies which of them is the likely one. What it learns is an *odds ratio* $\psi$ between
# the two tests' results, which is 1 if they are independent and large if they agree. So leave an
# unreported joint count blank, and never fill in a guess.

# %% tags=["lesson"]
associations = trisomy_fit.tidy().loc[["association_diseased", "association_healthy"]]
associations.round(1)

# %% jupyter={"source_hidden": true}
agreeing = "Both intervals lie well above 1: the two signs agree far more often than by chance."
page.say(conclude(associations.lower > 3, agreeing, "The table has the odds ratio of each group."))

# %% [markdown] tags=["exercise"]
# #### Exercise: what the margins leave open
#
# Of 100 patients, test A detects 80 and test B detects 70. What is the smallest number that both
# could have detected?
#
# *Hint:* give B every patient whom A missed.

# %% tags=["exercise"]
answer = None

# %% tags=["solution"]
missed_by_a = 100 - 80
answer = 70 - missed_by_a

# %% tags=["exercise"]
check_answer("smallest-overlap", answer)

# %% [markdown] tags=["solution"]
# The largest is 70, and the margins cannot choose within that range. So ask a study's authors for
# the joint count, and report it in your own studies.

# %% [markdown] tags=["optional"]
# #### Optional: the likelihood of the counts, by hand
#
# We build the model that `fit_paired` uses in three steps: the probabilities of the four cells, the
# probability of what a study reports, and the likelihood of all the studies.
#
# **Four cells from two rates and an odds ratio.**
# The rates $\pi_A$ and $\pi_B$ fix the margins, and one more number must fix the inside. The paper
# uses $\pi_{++}$, but many values of it would make some cell negative. We use the odds ratio
# between the two tests' results, which is 1 if they are independent and large if they agree. With
# $\pi_{+-}$ for positive on the first test only, and so on, it is
#
# $$\psi = \frac{\pi_{++}\,\pi_{--}}{\pi_{+-}\,\pi_{-+}}.$$
#
# Write each cell in terms of $\pi_A$, $\pi_B$ and $\pi_{++}$, and this becomes a quadratic equation
# in $\pi_{++}$. One of its roots gives four valid probabilities for any rates and any $\psi$
# (Plackett 1965):
#
# $$\pi_{++} = \frac{2\,\psi\,\pi_A\,\pi_B}{s + \sqrt{s^2 - 4\,\psi\,(\psi - 1)\,\pi_A\,\pi_B}},
#   \qquad s = 1 + (\psi - 1)(\pi_A + \pi_B).$$
#
# As a check, the first study's own rates and odds ratio must give back its table.


# %% tags=["lesson", "optional"]
def cell_probabilities(pi_a, pi_b, psi):
    s = 1 + (psi - 1) * (pi_a + pi_b)
    root = np.sqrt(s**2 - 4 * psi * (psi - 1) * pi_a * pi_b)
    return four_cells(pi_a, pi_b, 2 * psi * pi_a * pi_b / (s + root), 1)


a, b, both, n = first_study
seen = four_cells(a, b, both, n)
psi = seen[0] * seen[3] / (seen[1] * seen[2])
expected = n * cell_probabilities(a / n, b / n, psi)
assert np.allclose(expected, seen)
print(f"Odds ratio: {psi:.0f}.  Expected counts: {expected.round(1)}")

# %% [markdown] tags=["optional"]
# Now hold that study's two rates where they are, and turn $\psi$.

# %% tags=["lesson", "optional"] alt="As the odds ratio rises, the probabilities of both and of neither rise, and those of one test only fall. All level off at either end."
ratios = np.geomspace(0.001, 1000, 100)
cells = cell_probabilities(a / n, b / n, ratios)
axes = sns.lineplot(pd.DataFrame(cells.T, index=ratios, columns=cell_names))
axes.set(xscale="log", xlabel="Odds ratio ψ", ylabel="Cell probability")
axes.xaxis.set_major_formatter("{x:g}")
plt.show()

# %% [markdown] tags=["optional"]
# Probability moves from the cells where the tests disagree to those where they agree, until one
# cell runs empty. The margins therefore put limits on the joint count, but leave it open in
# between.

# %% [markdown] tags=["optional"]
# **What a study reports.**
# The four counts of a full table have a multinomial distribution. If a study tells us only that $a$
# were positive on one test and $b$ on the other, it had one of several tables. The probability of
# its report is the sum over every joint count $c$ that it could have had:
#
# $$P(a, b) = \sum_c \frac{n!}{c!\,(a - c)!\,(b - c)!\,(n - a - b + c)!}\;
#   \pi_{++}^{\,c}\;\pi_{+-}^{\,a - c}\;\pi_{-+}^{\,b - c}\;\pi_{--}^{\,n - a - b + c}.$$
#
# Nothing is filled in. A study that does report its joint count has just one term in the sum.


# %% tags=["lesson", "optional"]
weighed = rodis.copy()
for psi in (1, 33):
    cells = cell_probabilities(7 / 11, 2 / 11, psi)
    chances = stats.multinomial.pmf(rodis.to_numpy(), 11, cells)
    weighed[f"Probability if ψ = {psi}"] = chances

# For independent tests, the sum must be the product of two binomial probabilities.
independent = stats.binom.pmf(7, 11, 7 / 11) * stats.binom.pmf(2, 11, 2 / 11)
assert np.isclose(weighed["Probability if ψ = 1"].sum(), independent)
weighed.round(4)

# %% [markdown] tags=["optional"]
# If the tests agree as strongly as they do in the first study, the third table is by far the most
# likely. The sum gives it most of the weight, without pretending that anyone saw it.
#
# The next function gives that probability for either group of any study. It has two more cases. A
# study of the femur alone is a plain binomial. And a few studies measured the two bones in
# different numbers of fetuses, so that there is no single table; there the tests count as
# independent.


# %% tags=["lesson", "optional"]
def chance_of_counts(a, not_a, b, not_b, both, pi_a, pi_b, psi):
    """The probability of one group's counts, at many pairs of true rates."""
    n_a, n_b = a + not_a, b + not_b
    if np.isnan(n_a):  # the femur alone
        return stats.binom.pmf(b, n_b, pi_b)
    if n_a != n_b:
        return stats.binom.pmf(a, n_a, pi_a) * stats.binom.pmf(b, n_b, pi_b)
    cells = cell_probabilities(pi_a, pi_b, psi).T
    tables = possible_tables(a, b, both, n_a)
    return sum(stats.multinomial.pmf(table, n_a, cells) for table in tables)


# %% [markdown] tags=["optional"]
# **The likelihood of all the studies.**
# Study $i$ has four true logits $\theta_i$, a sensitivity and a specificity for each test. As
# before, they vary between studies as $N(\mu, T)$. There is one odds ratio for the affected
# and one for the healthy, the same in every study. We never see $\theta_i$, so a study's likelihood
# averages over it:
#
# $$L_i = \int P(\text{affected counts} \mid \theta, \psi_1)\;
#   P(\text{healthy counts} \mid \theta, \psi_0)\; N(\theta;\, \mu, T)\; d\theta.$$
#
# The plainest way to compute an average is to draw many values of $\theta$ and take the mean.
# Evenly spread (quasi-random) draws make that accurate enough.


# %% tags=["lesson", "optional"]
def log_likelihood(mu, between, psi_1, psi_0):
    theta = stats.qmc.MultivariateNormalQMC(mu, between, seed=0).random(2**14).T
    tpr, fpr = expit(theta[:2]), 1 - expit(theta[2:])  # each: humerus, femur
    total = 0
    for s in trisomy.itertuples():
        affected = s.humerus_tp, s.humerus_fn, s.femur_tp, s.femur_fn, s.both_tp
        healthy = s.humerus_fp, s.humerus_tn, s.femur_fp, s.femur_tn, s.both_fp
        chance = chance_of_counts(*affected, *tpr, psi_1)
        chance *= chance_of_counts(*healthy, *fpr, psi_0)
        total += np.log(chance.mean())
    return total


# %% [markdown] tags=["optional"]
# Fitting the model means maximising this function over the four means, the ten entries of $T$
# and the two odds ratios. That search is slow with so plain an integral, so we leave it to the
# library, which places its points where each study needs them. At its estimates, our function must
# give its log-likelihood.

# %% tags=["lesson", "optional"]
psi_1 = trisomy_fit["association_diseased"].estimate
psi_0 = trisomy_fit["association_healthy"].estimate
by_hand = log_likelihood(trisomy_fit.means, trisomy_fit.between, psi_1, psi_0)
assert np.isclose(by_hand, trisomy_fit.log_likelihood, atol=0.1)
if_independent = log_likelihood(trisomy_fit.means, trisomy_fit.between, 1, 1)

print(f"Odds ratios: {psi_1:.0f} among the affected, {psi_0:.0f} among the healthy")
print(f"Log-likelihood by hand:        {by_hand:.1f}")
print(f"Log-likelihood in the library: {trisomy_fit.log_likelihood:.1f}")
print(f"With both odds ratios at 1:    {if_independent:.1f}")

# %% [markdown] tags=["optional"]
# The last line shows what the counts would lose, at these same rates, if the tests were
# independent.
#
# **From logits to percentage points.**
# Readers want a difference in percentage points, not in logits. The fit gives the mean logits and
# their covariance $\Omega$. The pooled rates are $\pi_1 = \operatorname{expit} \hat\mu_1$ and
# $\pi_2 = \operatorname{expit} \hat\mu_2$, and the delta method takes us back with the slopes
# $g = \pi\,(1 - \pi)$:
#
# $$\operatorname{var}(\pi_1 - \pi_2) \approx g_1^2\,\Omega_{11} + g_2^2\,\Omega_{22}
#   - 2\,g_1\,g_2\,\Omega_{12}.$$

# %% tags=["lesson", "optional"]
differences = {}
for measure in ("sensitivity", "specificity"):
    terms = [f"{measure}[humerus]", f"{measure}[femur]"]
    p = expit(trisomy_fit.means[terms].to_numpy())
    g = p * (1 - p)
    Omega = trisomy_fit.mean_covariance.loc[terms, terms].to_numpy()
    variances = g[0] ** 2 * Omega[0, 0] + g[1] ** 2 * Omega[1, 1]
    se = np.sqrt(variances - 2 * g[0] * g[1] * Omega[0, 1])
    in_library = trisomy_fit[f"{measure}_difference[humerus,femur]"]
    assert np.isclose(se, in_library.se, rtol=1e-3)
    differences[measure.capitalize()] = p[0] - p[1], se, np.sqrt(variances)

headings = ["Humerus − femur (points)", "SE", "SE without the covariance"]
(100 * pd.DataFrame(differences, index=headings).T).round(1)

# %% [markdown] tags=["optional"]
# These are the differences and standard errors of the fit at the start.

# %% [markdown]
# ## Which test is better?
#
# We can now read the model's answer as a review would present it. The usual *Wald* interval, the
# estimate give or take 1.96 standard errors, tends to be too narrow when studies are few. So we
# report the wider *small-sample* intervals, which also ask how far the result moves when each study
# is left out.

# %%
# The trisomy studies again, unless the parameter `data` names a table of your own.
source = Path(data).expanduser() if data else DATA / "trisomy.csv"
studies = metalib.read(source, "paired", sheet=sheet, columns=columns, encoding=encoding)
joint = metalib.fit_paired(studies, level=level) if data else trisomy_fit
separate = joint.refit(covariance="separate") if data else each_alone
reported = joint.refit(interval="small_sample")
reported_apart = separate.with_interval("small_sample")

first, second = map(page.text, joint.tests[:2])
findings = [report.comparison_sentence(reported, m) for m in ("sensitivity", "specificity")]
findings = [page.text(sentence) for sentence in findings if sentence]
gain = report.widths_sentence(reported, reported_apart)
if not data:
    others_only = reported.refit(trisomy[trisomy.study != "Nyberg 1998"])
    without_one = others_only["specificity_difference[humerus,femur]"]

# %% jupyter={"source_hidden": true}
if data:
    page.say(f"This section analyses the table that was given. {report.studies_sentence(joint)}")
    page.table(
        report.studies_table(joint),
        "studies",
        "Positive results out of those tested, as the studies report them.",
        note="A dash marks what is not reported.",
        folded=joint.studies > 30,
    )
    review.sections.reading(studies, [], own=True)
page.say("""
    @tab:summary gives each test's accuracy in a typical study, and compares the tests on four
    scales. @fig:roc shows the studies behind it.
""")
page.table(
    report.summary_table(reported),
    "summary",
    f"The joint analysis, with {confidence} small-sample intervals.",
    note=f"The model is the {joint.model} one, by {joint.method}.",
)
if len(joint_rates := report.joint_rates_table(reported)):
    page.table(joint_rates, "own-joint-rates", "The shares who are positive on several tests.")
page.figure(
    plots.roc_planes(reported),
    "roc",
    """The studies in the ROC plane. In the last panel, which has its own scale, a line joins the
    tests of one study.""",
    alt="Sensitivity against one minus specificity, for each test and for all tests together.",
)
if data:
    methods, robustness = page.text(report.methods_sentence(reported)), ""
else:
    detected, spared = (
        reported[f"{m}_difference[humerus,femur]"] for m in ("sensitivity", "specificity")
    )
    misses = "In a typical study, each sign misses most affected pregnancies."
    undecided = "The studies do not show that either sign finds more of them than the other."
    fewer = "The humerus raises fewer false alarms."
    fragile = "That finding is not firm: leaving out one study can bring zero into its interval."
    methods = (
        "We pooled both signs in one multinomial model with random effects, by maximum likelihood, "
        f"and summed over the joint counts that studies did not report. We give {confidence} "
        "small-sample intervals, which use a jackknife over the studies, by a rule that is "
        "metalib's own and has not been published."
    )
    robustness = (
        "Without Nyberg 1998, the difference in specificity was "
        f"{with_interval(without_one.times(100), 1)} points."
    )
    page.say(f"""
        {conclude([reported[term].upper < 0.5 for term in two], misses)}
        {conclude(detected.lower < 0 < detected.upper, undecided)}
        {conclude(spared.lower > 0, fewer)} {conclude(without_one.lower < 0, fragile)}
    """)
page.say(f"""
    > **How to report it.** {" ".join(findings)} {robustness}
    >
    > *Methods.* {methods}
""")
page.notes(without(joint.notes, "small_sample"))

# %% jupyter={"source_hidden": true}
if gain:
    in_sensitivity = "sensitivity_difference[{},{}]".format(*joint.tests[:2])
    wald_ratio, by_wald = report.width_ratio(joint, separate, in_sensitivity), ""
    if np.isfinite(wald_ratio):
        by_wald = f"""With Wald intervals, that of the difference in sensitivity is
            {percent(wald_ratio, 0)} as wide."""
    page.say(f"""
        ### What pairing buys

        @fig:pairing sets the joint analysis beside one bivariate analysis of each test.
        {page.text(gain)} {by_wald}
    """)
    page.figure(
        plots.pairing_gain(reported_apart, reported),
        "pairing",
        f"""The rates of {first} and {second} and their difference, with {confidence} small-sample
        intervals, when each test is pooled on its own and when they are pooled together.""",
        alt=f"Intervals from separate and from joint analyses. {gain}",
        cover=True,
    )
if not data:
    compared = [f"{m}_difference[humerus,femur]" for m in ("sensitivity", "specificity")]
    widths = [report.width_ratio(reported, reported_apart, term) for term in compared]
    shifts = [abs(joint[rate].estimate - separate[rate].estimate) for rate in joint.outcomes]
    conclude.check(
        [max(widths) < 0.9, max(shifts) < 0.01],
        "Pooling the tests together changes their accuracy little, but sharpens the comparison.",
    )

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# Go back to the synthetic studies of CT and MRI, and fit the default model. What is the lower 95%
# limit of CT's sensitivity minus MRI's, as a proportion? Is MRI the better test?
#
# *Hint:* eight studies call for `interval="small_sample"`. The fit has a term
# `sensitivity_difference[ct,mri]`, with `.lower` and `.upper`. Look at the specificities too.

# %% tags=["exercise"]
synthetic = metalib.read(DATA / "templates" / "paired.csv")
answer = None

# %% tags=["solution"]
synthetic = metalib.read(DATA / "templates" / "paired.csv")
mine = metalib.fit_paired(synthetic, interval="small_sample")
answer = mine["sensitivity_difference[ct,mri]"].lower

# %% tags=["exercise"]
check_answer("new-comparison", answer)

# %% [markdown] tags=["solution"]
# In these made-up studies MRI is the more sensitive: the whole interval is below zero. The interval
# for specificity holds zero, so they do not show which test raises more false alarms. Had one test
# won on each measure, the choice would rest on what a missed case costs against a false alarm.

# %% [markdown]
# ## Recap
#
# - The variance of a difference is two variances, less twice a covariance. Separate analyses take
#   that covariance to be zero.
# - Two tests are linked between studies, and within a study if the same people had both. The joint
#   model allows for both links.
# - What the tests share cancels out of their difference, but not out of either test's own rate. So
#   compare tests by the interval of their difference, and never by whether two intervals overlap.
# - Extract the joint counts where studies give them, and leave them blank where they do not.
# - With few studies, report small-sample intervals.
# - The gain depends on how closely the tests are linked. One example cannot say how large it will
#   be in your review, and the paper makes no general recommendation from it.

# %% tags=["exercise", "questions"] jupyter={"source_hidden": true}
ask(paper.exercises.QUESTIONS)

# %% [markdown]
# ## Part two: how firm is the comparison?
#
# The lesson ends here, and you may stop. The rest of this notebook tries other intervals and
# models, shows the paper's extensions, and then compares the numbers that the paper prints with
# ours. The paper writes $\eta$ and $\xi$ for the logits of the TPR and FPR, $\Sigma_k$ for our
# $S_i$, $C$ for our $\Omega$, and $M$ for our number of tests $p$.

# %%
bayes = data is None if bayes is None else bayes
mcmc = paper.described.sampling_options(seed, quick) if bayes else None

# The other choices. A table of your own may not support them all.
others = {"Structured covariance": {"covariance": "structured"}}
others["Normal approximation"] = {"model": "normal"}
if data and mcmc and len(joint.tests) == 2:
    others["Bayesian"] = {"method": "Bayes", **mcmc}
fits, refusals = {"Joint": joint, "Separate": separate}, []
fits |= {"t intervals": joint.refit(interval="t"), "Small-sample intervals": reported}
for name, options in others.items():
    try:
        fits[name] = metalib.fit_paired(studies, level=level, **options)
    except metalib.MetalibError as error:
        refusals.append(f"{name}: not fitted. {error}")

# %% jupyter={"source_hidden": true}
if gain:
    page.say("""
        ### Several questions at once

        Each interval so far holds on its own. A reader who scans them all for one that excludes
        zero needs wider ones (@tab:simultaneous). Bonferroni's cover the tests' rates and their
        differences together. Scheffé's cover any comparison at all, even one chosen afterwards.
    """)
    page.table(
        report.simultaneous_table(reported),
        "simultaneous",
        f"Differences in points, with {confidence} small-sample intervals of three kinds.",
    )
if not data:
    widened = reported.intervals("Bonferroni")["specificity_difference[humerus,femur]"]
    lost = "Under either rule, the interval for the difference in specificity holds zero."
    page.say(conclude(widened.lower < 0, lost, "The table shows what each rule costs."))

# %% [markdown]
# ### Other models
#
# A conclusion is safer if it survives a change of model. The structured covariance gives all tests
# the same variances and correlations between studies. The $t$ intervals are wider than Wald's,
# to allow for the number of studies. The normal approximation takes the observed logits as normal.
# It adds a small correction to a table with an empty cell, and where a joint count is missing it
# borrows the correlation from the other studies.

# %% jupyter={"source_hidden": true}
page.table(
    report.models_table(fits),
    "models",
    f"The same studies under other models, with {confidence} intervals.",
    note=f"Intervals are Wald’s unless the row says otherwise. {report.warning(fits)}",
)
if not data:
    empty = (trisomy.both_tp == trisomy.humerus_tp) | (trisomy.both_tp == trisomy.femur_tp)
    gap_term = "sensitivity_difference[humerus,femur]"
    rest = fits["Normal approximation"].refit(trisomy[~empty])[gap_term]
    finding = [name for name, fit in fits.items() if fit[gap_term].upper * fit[gap_term].lower > 0]
    spurious = f"""
        Only the normal approximation finds a difference in sensitivity, and it should not be
        believed. An empty cell makes {empty.sum()} small studies look so precise that they
        dominate. Without them it gives {with_interval(rest.times(100), 1)} points."""
    is_alone = finding == ["Normal approximation"] and rest.lower < 0 < rest.upper
    page.say(conclude(is_alone, spurious, "The table compares the models."))
remarks = [paper.described.NO_SAMPLER] if data and bayes and not mcmc else []
for name, each in fits.items():
    added = [note for note in without(each.notes, "small_sample") if note not in joint.notes]
    remarks += [f"{name}: {note}" for note in added]
page.notes(refusals + remarks)
if "Bayesian" in fits:
    page.say(page.text(fits["Bayesian"].definitions[0]))
    page.figure(
        plots.traces({"Bayesian model": fits["Bayesian"]}),
        "chains",
        "The draws of each pooled rate. Chains that agree look like one band of noise.",
        alt="Trace plots of the pooled rates, each with four chains.",
    )

# %% tags=["review"] jupyter={"source_hidden": true}
review.covariates_section(studies, joint, covariate, formula)

# %% [markdown]
# ## Extensions
#
# The paper describes three extensions, and has an example of none of them.
#
# ### Three tests
#
# With $p$ tests, each group has $2^p$ cells. The paper's model gives all but one of them a random
# effect, which makes 119 parameters for three tests. We keep one random effect for each test and
# group, and use the tests two at a time. If $\ell_{AB}$ is the log-likelihood of tests A and B
# alone, we maximise
#
# $$\ell = \frac{\ell_{AB} + \ell_{AC} + \ell_{BC}}{p - 1}.$$
#
# This is a *composite* likelihood. The pairs share one $\mu$ and one $T$, so the differences add
# up: A minus C is A minus B plus B minus C. They also share their people, so the standard errors
# come from how much the studies scatter (a *sandwich*), and not from the curvature of $\ell$ alone.
#
# We have no real studies of three tests. These are **synthetic**, with small groups and a known
# truth.

# %% tags=["lesson"]
scenario = paper.extensions.SMALL_STUDIES
three = scenario.draw(np.random.default_rng(seed))
three_fit = metalib.fit_paired(three, level=level)

effects = stats.qmc.MultivariateNormalQMC(three_fit.means, three_fit.between, seed=0)
true_rates = pd.DataFrame(expit(effects.random(2**14)), columns=three_fit.means.index)


def log_chances(one, other, group, measure, yes, no):
    """The log probability (draws, studies) of one group's table of two tests."""
    pi_a, pi_b = (true_rates[f"{measure}[{test}]"] for test in (one, other))
    pi_a, pi_b = (pi_a, pi_b) if group == "diseased" else (1 - pi_a, 1 - pi_b)
    psi = three_fit[f"association_{group}[{one},{other}]"].estimate
    s = 1 + (psi - 1) * (pi_a + pi_b)
    root = np.sqrt(s**2 - 4 * psi * (psi - 1) * pi_a * pi_b)
    pi_both = 2 * psi * pi_a * pi_b / (s + root)  # Plackett's formula
    a, b = three[f"{one}_{yes}"], three[f"{other}_{yes}"]
    both, total = three[f"{one}_{other}_both_{yes}"], a + three[f"{one}_{no}"]
    cells = four_cells(a, b, both, total)
    ways = gammaln(cells.sum(axis=0) + 1) - gammaln(cells + 1).sum(axis=0)
    return ways + np.log(four_cells(pi_a, pi_b, pi_both, 1)).T @ cells


composite = 0
for pair in ("AB", "AC", "BC"):
    logs = log_chances(*pair, "diseased", "sensitivity", "tp", "fn")
    logs += log_chances(*pair, "healthy", "specificity", "fp", "tn")
    composite += np.log(np.exp(logs).mean(axis=0)).sum() / 2
assert np.isclose(composite, three_fit.log_likelihood, atol=0.2)
print(f"By hand: {composite:.1f}.  In the library: {three_fit.log_likelihood:.1f}")

# %% jupyter={"source_hidden": true}
three_normal = three_fit.refit(model="normal")
best = "sensitivity[A]"
pulled = conclude(
    [three_normal[rate].estimate < three_fit[rate].estimate for rate in three_fit.outcomes],
    "In such small groups the normal approximation pulls every rate towards 50%.",
)
held_by_counts, held_by_normal = (
    sum(fit[rate].lower < scenario.truth[rate] < fit[rate].upper for rate in fit.outcomes)
    for fit in (three_fit, three_normal)
)
page.say(f"""
    @tab:three sets both models beside the truth. {pulled} For a true sensitivity of
    {percent(scenario.truth[best], 0)} it gives {percent(three_normal[best].estimate)}, and the
    model of the counts gives {percent(three_fit[best].estimate)}. The truth lies
    in {held_by_normal} of the first model's six intervals, and in {held_by_counts} of the second's.
    That is one table; the manual's page on coverage has a simulation of many.

    The paper would also pool the shares who are positive on each two tests, and on all three
    (@tab:three-way). Ours follow from the pooled rates, the pairs' odds ratios and one more that
    links all three. A fit whose pairs cannot hold together in one table says so.
""")
page.table(
    paper.extensions.against_truth(
        scenario, {"Counts": three_fit, "Normal approximation": three_normal}
    ),
    "three",
    f"""Rates (%) from {scenario.studies} synthetic studies of three tests, with {scenario.size} to
    {3 * scenario.size} people in each group, and their {confidence} Wald intervals.""",
)
page.table(
    report.joint_rates_table(three_fit),
    "three-way",
    f"The joint rates of a typical synthetic study, with {confidence} Wald intervals.",
)

# %% [markdown]
# ### Parallel designs
#
# In a *parallel* study each test has its own people, so there is no joint count and no link within
# the study. Its likelihood is a product of four binomials, averaged over the true logits $\theta$:
#
# $$L_i = \int \prod_{j=1}^{4} \operatorname{Bin}(x_{ij};\, n_{ij}, \operatorname{expit} \theta_j)\;
#   N(\theta;\, \mu, T)\; d\theta.$$
#
# Here $x_{ij}$ counts the correct results of one test in one group. A column `design` says which
# studies are parallel, and a table may mix both kinds. To try it, we draw 20 **synthetic** parallel
# studies with 50 people in each group. The two tests' true logits have a correlation of 0.8.

# %% tags=["lesson"]
rng = np.random.default_rng(seed)
T = 0.4 * np.kron(np.eye(2), [[1, 0.8], [0.8, 1]])
theta = rng.multivariate_normal(logit([0.85, 0.75, 0.8, 0.9]), T, 20, method="cholesky")
right = rng.binomial(50, expit(theta))

two_arms = pd.DataFrame(right, columns=["A_tp", "B_tp", "A_tn", "B_tn"])
two_arms[["A_fn", "B_fn", "A_fp", "B_fp"]] = 50 - right
parallel = metalib.fit_paired(two_arms.assign(design="parallel"), level=level)

effects = stats.qmc.MultivariateNormalQMC(parallel.means, parallel.between, seed=0)
chances = stats.binom.pmf(right, 50, expit(effects.random(2**14))[:, None])
by_hand = np.log(chances.prod(axis=-1).mean(axis=0)).sum()
assert np.isclose(by_hand, parallel.log_likelihood, atol=0.3)
print(f"By hand: {by_hand:.1f}.  In the library: {parallel.log_likelihood:.1f}")

# %% jupyter={"source_hidden": true}
se_together, se_alone = (
    100 * fit["sensitivity_difference[A,B]"].se
    for fit in (parallel, parallel.refit(covariance="separate"))
)
still = """So the link between studies can sharpen a comparison even if the tests shared no people.
    The weaker that link, the less there is to gain."""
page.say(f"""
    In these synthetic studies the difference in sensitivity has a standard error of
    {number(se_together, 1)} points in the joint analysis, and of {number(se_alone, 1)} if each test
    is pooled on its own. {conclude(se_together < se_alone, still)}
""")

# %% [markdown]
# ### Covariates
#
# A covariate $c_i$ moves the mean of each logit along a line of its own:
#
# $$\mu_{ij} = \alpha_j + \beta_j\,c_i.$$
#
# Did the signs' accuracy change over the years? The trisomy studies' labels give their year of
# publication. Twice the rise in the log-likelihood tests all four slopes at once.

# %% tags=["lesson"]
dated = trisomy.assign(year=trisomy.study.str.extract(r"(\d{4})")[0].astype(int))
by_year = trisomy_fit.refit(dated, formula="year", interval="small_sample")

alpha = by_year["coefficient[sensitivity[femur],Intercept]"]
beta = by_year["coefficient[sensitivity[femur],year]"]
in_1995 = by_year.at({"year": 1995})["sensitivity[femur]"]
assert np.isclose(expit(alpha.estimate + beta.estimate * 1995), in_1995.estimate)

year_test = by_year.covariate_tests().loc["year"]
rise = by_year.log_likelihood - trisomy_fit.log_likelihood
assert np.isclose(2 * rise, year_test.statistic, atol=0.01)

# %% jupyter={"source_hidden": true}
verdict = "do not show that" if year_test.p_small_sample > 1 - level else "suggest that"
page.say(f"""
    The studies {verdict} accuracy changed with the year: the statistic is {number(2 * rise, 1)} on
    {year_test.df:.0f} degrees of freedom, with a small-sample p value of
    {number(year_test.p_small_sample, 2)}. @tab:years has the slopes. The year was not a question of
    the paper's, and stands for whatever else changed with it.
""")
page.table(
    paper.extensions.slopes(by_year, "year"),
    "years",
    f"The change in each logit for each year, with {confidence} small-sample intervals.",
)

# %% [markdown]
# ## The paper's six analyses
#
# The paper pools each test separately (rows a and b of its tables), and then both jointly, with the
# pairing inside each study (c and e) and without it (d and f). Rows a, c and d take the observed
# logits as normal. Rows b, e and f use the counts, and are Bayesian. Row e is a multinomial model
# like ours, but in place of an odds ratio it gives the joint rate a random effect of its own. Each
# row is fitted to the studies that measured both bones, and again to all of them.
#
# We first fit the six *as described*, from the authors' completed counts and with their *ridge* in
# rows c and d: 0.5 added to the variances of two studies with an empty cell. The next section turns
# to what their programs did differently.

# %%
few, every = paper.described.PAIRED_STUDIES, paper.described.ALL_STUDIES
all_completed = metalib.read(DATA / "trisomy_completed.csv")
completed = all_completed[:few]
rows = paper.described.analyses(all_completed, level, None if data else mcmc)

row_a, row_c = paper.described.ROWS["a"], paper.described.ROWS["c"]
structured = metalib.fit_paired(completed, covariance="structured", level=level, **row_c)
univariate = metalib.fit_paired(
    completed, model="normal", covariance="diagonal", pairing=False, level=level
)

# %% jupyter={"source_hidden": true}
changed = trisomy.study[(trisomy.humerus_tp - all_completed.humerus_tp).abs() > 0]
filled = (trisomy.isna() & all_completed.notna()).to_numpy().sum()
ranks = paper.described.rank_correlations(rows[every, "a"])
page.say(f"""
    ### The counts that were analysed

    The paper says that it imputed the missing joint counts, but does not print them. Its first
    author's public research files do (@tab:completed). They fill in {filled} joint counts, give the
    humerus the femur's total where fewer healthy fetuses had it measured, and have other counts of
    short humeri among the affected in {joined(changed)}. Only these *completed* counts give the
    printed results. **The filled-in counts are not observations.** @fig:logits and @tab:ranks
    show how the rates go together.
""")
page.table(
    report.studies_table(rows[few, "a"]),
    "completed",
    f"The {few} paired studies as the authors completed them. The other studies are unchanged.",
    note="+− counts those with a short humerus and a normal femur, and so on.",
)
page.figure(
    paper.figures.logit_pairs(rows[every, "a"]),
    "logits",
    """Observed logits of a positive result, from the completed counts (the paper's Figure 2).
    Circles are the paired studies, and crosses those of the femur alone.""",
    alt="Six scatter plots, one for each pair among the two tests' true and false positive rates.",
)
page.table(
    paper.tables.correlations_table(rows[few, "a"]),
    "ranks",
    f"Spearman correlations of the observed rates in the {few} paired studies (the paper's "
    "Table 7).",
    note=f"""JTPR and JFPR are the shares positive on both tests, among the affected and the
    healthy. In all {every} studies, the femur's TPR and FPR have a correlation of
    {number(ranks.loc["TPR femur", "FPR femur"])}.""",
    folded=True,
)

# %% jupyter={"source_hidden": true}
sampled, short = (few, "e") in rows, report.warning(rows)
intervals = f"{confidence} confidence intervals, or credible intervals in rows b, e and f."
by_model = pd.DataFrame([[row[term].estimate for term in two] for row in rows.values()])
(lowest, highest), spread = (
    by_model.agg(["min", "max"]).map(percent).to_numpy(),
    np.ptp(by_model, axis=0),
)
hardly = "The choice of analysis hardly matters to either test's estimate."
page.say(f"""
    ### Each test's accuracy

    {conclude(spread < 0.05, hardly)} Over the rows of @tab:tpr, the humerus detects {lowest[0]} to
    {highest[0]} of affected pregnancies, and the femur {lowest[1]} to {highest[1]}. @tab:fpr has
    the false-positive rates, and @tab:errors the standard errors.
""")
if not sampled:
    why = paper.described.NO_SAMPLER if bayes and not data else "This run did not ask for them."
    page.notes([f"The Bayesian rows b, e and f are missing. {why}"])
for rate, name in (("TPR", "True"), ("FPR", "False")):
    shown = {"Humerus": f"{rate} humerus", "Femur": f"{rate} femur", "Both": f"J{rate}"}
    page.table(
        paper.tables.rows_table(rows, shown, 1),
        rate.lower(),
        f"{name}-positive rates (%) in the analyses as described (the paper's Table 8).",
        note=f"{intervals} {short}",
        folded=rate == "FPR",
    )
shown = {name: f"SE logit {name}" for name in paper.described.RATES if not name.startswith("J")}
page.table(
    paper.tables.rows_table(rows, shown, 3),
    "errors",
    "Standard errors or posterior SDs of the mean logits (the paper's Table 9).",
    note=f"Row a uses the observed information, and rows c and d least squares. {short}",
    folded=True,
)

# %% jupyter={"source_hidden": true}
term = "sensitivity_difference[humerus,femur]"
narrowed = {row: report.width_ratio(rows[few, row], rows[few, "a"], term) for row in "cd"}
page.say(f"""
    ### The difference between the tests

    @tab:differences has the differences, and @tab:relative-tpr and @tab:relative-fpr have them in
    logits. In the paired studies, the interval for the difference in TPR is
    {percent(narrowed["d"], 0)} as wide in row d as in row a, from the link between studies alone.
    With the link inside them too, in row c, it is {percent(narrowed["c"], 0)} as wide. That
    second gain is the normal model's, on the completed counts. On the printed counts, the lesson's
    model gained nothing from that link.
""")
shown = {"TPR": "TPR difference", "SE (TPR)": "SE TPR difference"}
shown |= {"FPR": "FPR difference", "SE (FPR)": "SE FPR difference"}
page.table(
    paper.tables.rows_table(rows, shown, 1),
    "differences",
    "Humerus minus femur in percentage points, as described (the paper's Table 10).",
    note=f"{intervals} {short}",
)
for rate in ("TPR", "FPR"):
    shown = {"Difference in logits": f"logit {rate} difference"}
    shown |= {"SE": f"SE logit {rate} difference", "Odds ratio": f"{rate} odds ratio"}
    page.table(
        paper.tables.rows_table(rows, shown, 2),
        f"relative-{rate.lower()}",
        f"The humerus's {rate} against the femur's, on the logit scale (the paper's Table 11).",
        note=short,
        folded=True,
    )

# %% [markdown]
# ### The whole gain in one number
#
# The lesson's two clouds cast much the same shadows, yet the joint one was smaller. The paper takes
# that size over all four mean logits, as the volume of the ellipsoid that their intervals bound.
# With $\Omega$ their covariance and $z$ the normal quantile of the intervals, it is
#
# $$V = \frac{\pi^2}{2}\,z^4 \sqrt{|\Omega|}.$$

# %% tags=["lesson"]
z = stats.norm.ppf((1 + level) / 2)
four = rows[few, "a"].mean_covariance.index
volumes = {}
for row in "acd":
    Omega = rows[few, row].mean_covariance.loc[four, four]
    volumes[row] = np.pi**2 / 2 * z**4 * np.sqrt(np.linalg.det(Omega))
    assert np.isclose(volumes[row], rows[few, row].confidence_volume())
print(f"Row c's region is {volumes['c'] / volumes['a']:.0%} of the size of row a's.")

# %% jupyter={"source_hidden": true}
page.say("@tab:volumes has all the volumes, and @fig:regions shows how a correlation shrinks one.")
page.figure(
    paper.figures.ellipse_and_rectangle(rows[few, "a"], univariate, "humerus"),
    "regions",
    f"""The same idea in two dimensions, for the humerus alone (the paper's Figures 3 and 4). Dashed
    lines are the individual {confidence} intervals. Neither shaded region holds both means with
    {confidence} confidence; that would need a larger one.""",
    alt="A tilted ellipse and a rectangle, which span nearly the same intervals on both axes.",
)
page.table(
    paper.tables.volumes_table(rows),
    "volumes",
    "Volumes of the four-dimensional regions (the paper's Table 12).",
    note="The paper's table leaves out the constant π²/2.",
    folded=True,
)

# %% jupyter={"source_hidden": true}
lost = 2 * (rows[few, "c"].log_likelihood - structured.log_likelihood)
page.say(f"""
    ### Variation between studies

    Six random effects have 21 variances and correlations, which is a lot to ask of {few} studies
    (@tab:spreads-{few} and @tab:spreads-{every}). The paper proposes a *structured* covariance that
    treats the two tests alike and has 13, but could not get it to converge. We write it in terms of
    the tests' average and their difference, where every value of the parameters is valid, and it
    converges. Twice the restricted log-likelihood falls by {number(lost, 1)} for the 8 parameters
    saved, and the difference in TPR is {with_interval(structured[term].times(100), 1)} points.
""")
for size, table in ((few, 13), (every, 14)):
    page.table(
        paper.tables.spreads_table(rows, size),
        f"spreads-{size}",
        f"Between-study SDs and correlations of the logits in {size} studies, by analysis (the "
        f"paper's Table {table}).",
        note=short,
        folded=True,
    )

# %% jupyter={"source_hidden": true}
if sampled:
    limit_error = max(
        row.posterior.monte_carlo_error[["lower", "upper"]].max(axis=None)
        for row in rows.values()
        if row.posterior
    )
    page.say(f"""
        ### Can the sampling be trusted?

        A Bayesian fit is computed by Markov chain Monte Carlo (MCMC): several random walks, or
        *chains*, wander among the plausible values of the parameters. *R-hat* compares the chains,
        and is 1 when they agree. Neighbouring draws are alike, so they count as fewer *effective*
        draws. Another seed moves each limit of an interval a little, by its *Monte Carlo error*. We
        sample until every pooled rate has an R-hat of at most 1.01, 400 effective draws, and limits
        whose error is at most 5% of the interval's width (@tab:sampling). The largest such error is
        {number(100 * limit_error, 1)} points, so the decimals of a Bayesian limit mean little.
        Chains that agree look like one band of noise (@fig:traces).

        Row e is hard to sample. No cell probability may be negative, and several studies sit right
        on that edge, so we walk in coordinates that cannot cross it. A *divergent* draw is a step
        that the sampler could not follow; we accept up to 1% of them. The priors are the paper's.
    """)
    labelled = {f"Row {r}, {n} studies": row for (n, r), row in rows.items()}
    page.table(
        paper.tables.sampling_table(labelled),
        "sampling",
        "Diagnostics of the Bayesian fits, over four chains.",
        note=short,
    )
    page.figure(
        plots.traces({f"{n} studies": rows[n, "e"] for n in (few, every)}),
        "traces",
        "Row e's draws of each pooled rate, with a colour for each chain.",
        alt="Twelve trace plots, each with four overlapping chains.",
    )

# %% [markdown]
# ## What the authors ran
#
# Many of the printed numbers are not those above. They come back once we follow the authors'
# programs where these depart from the text. We can do so only because the first author made the
# programs and data public. Where the files do not settle a point and we rely on the numbers coming
# back, it is marked *inferred*.
#
# 1. **The counts.** Besides the imputed joint counts, which the paper mentions, some humerus counts
#    are not those that it prints.
# 2. **A ridge** is added to two studies whose covariance is singular. The program says so openly,
#    but the paper does not.
# 3. **The ridge goes by row number**, to rows 4 and 7. Among all the studies in alphabetical order,
#    those rows hold Benacerraf 1994 and Brumfield 1989, so the ridge misses the two that it was
#    meant for. The order, and that the same lines were run on all the studies, are *inferred*.
# 4. **The paper's Table 10 has another kind of standard error** in rows c and d than its other
#    tables. It uses the observed information of all the parameters, which allows for the
#    uncertainty of $T$. That is a sound choice, only not the same one (*inferred*).
# 5. **The studies of the femur alone get the wrong covariance** in rows e and f. Their two logits
#    should have the femur's block of $T$. The program takes that block of $T^{-1}$, which
#    describes them as if the other four logits were known. This is an error in the model.
# 6. **Row b has other totals for the humerus**, from a stored column of negatives that disagrees
#    with the cross-classified counts in six studies. In four, it repeats the femur's negatives.
# 7. **Row b has another prior**, uniform on the correlation and not on its angle.
# 8. **The paper's Table 12 leaves out the constant** $\pi^2/2$, which changes no ranking
#    (*inferred*).
# 9. **One standard error is misprinted.** The interval beside it implies ours (*inferred*).

# %%
run = paper.as_run.analyses(rows)
ledger = paper.claims.ledger(rows, run=run) if not data and level == 0.95 else []

# Rows a and c without the first two departures.
printed_counts = metalib.fit_paired(trisomy[:few], **row_a)
no_ridge = metalib.fit_paired(completed, **row_c | {"ridge": 1e-9})

# %% jupyter={"source_hidden": true}
page.say("@tab:departures shows some figures that each departure changes.")
page.table(
    paper.tables.departures_table(rows, run, printed_counts, no_ridge, ledger),
    "departures",
    "Each departure of the authors' programs from their paper, and what it changes.",
    note=f"""Rates are in percent, and their differences (humerus minus femur) in points. From the
    third departure on, “as described” has the completed counts and the ridge where it was meant to
    go, and “as run” has every departure, not that one alone. Figures from rows b, e and f carry
    sampling error; a dash marks one that this run did not sample at length.
    {short or report.warning(run)}""",
)

# %% jupyter={"source_hidden": true}
logits_term, false_term = f"logit_{term}", "specificity_difference[humerus,femur]"
moved = max(
    abs(row[name].estimate - rows[key][name].estimate) for key, row in run.items() for name in four
)
gains = [
    f"{percent(report.width_ratio(fits_[few, j], fits_[few, s], term), 0)} {how}"
    for j, s in (("c", "a"), ("e", "b"))
    for how, fits_ in (("as described", rows), ("as run", run))
    if (few, j) in fits_
]
normal_gains, bayes_gains = joined(gains[:2]), joined(gains[2:])
false_gaps = [100 * row[false_term].estimate for row in [*rows.values(), *run.values()]]
undecided = all(row[term].lower < 0 < row[term].upper for row in [*rows.values(), *run.values()])
narrower = [
    report.width_ratio(each[few, j], each[few, s], term) < 0.9
    for j, s in (("c", "a"), ("e", "b"))
    for each in (rows, run)
    if (few, j) in each
]
from_printed = report.width_ratio(trisomy_fit, each_alone, term)
stands = conclude(
    [*narrower, from_printed < 0.9, moved < 0.05], "**Yes:** none of this rests on a departure."
)
lower_rate = f"""The humerus has the lower false-positive rate in all of them, by
    {number(min(false_gaps), 1)} to {number(max(false_gaps), 1)} points. (One sentence of the paper
    names the femur instead, against its own tables.)"""
clear = [row for row in "acd" if rows[few, row][false_term].lower > 0]
not_bayesian = ""
if ledger:
    printed_limits = [
        float(entry["published"])
        for entry in ledger
        if entry["column"] == "FPR difference, upper" and entry["row"].endswith(("row e", "row f"))
    ]
    not_bayesian = conclude(
        np.array(printed_limits) > 0,
        "But every interval that the paper prints for its Bayesian rows e and f holds zero.",
    )
inflated = ""
if (every, "e") in run:
    tau2 = "tau2_sensitivity[femur]"
    inflated = conclude(
        [run[every, row][tau2].estimate > rows[every, row][tau2].estimate for row in "ef"],
        "In rows e and f the wrong covariance inflates the femur's variation between studies.",
    )
page.say(f"""
    ### Do the conclusions stand?

    The paper concludes that a joint analysis is feasible, that it changes each test's own accuracy
    little, and that it narrows the interval of a difference. {stands}

    - No pooled TPR or FPR of either test moves by more than {number(100 * moved, 1)} points between
      an analysis as described and as run.
    - In the paired studies, the interval for the difference in TPR in row c, as a share of that in
      row a, is {normal_gains}.
      {f"For row e against row b it is {bayes_gains}." if bayes_gains else ""} Both versions use the
      completed counts, and row c the ridge. The lesson's model uses neither, and in all the studies
      its Wald interval is {percent(from_printed, 0)} as wide as that from separate analyses.
    - {"None" if undecided else "At least one"} of the paper's analyses shows a difference in
      sensitivity.
      {" ".join(conclude(min(false_gaps) > 0, lower_rate).split())}
    - The paper calls that difference significant in the joint analyses. Among the normal analyses
      of the paired studies, its interval leaves out zero in
      {f"rows {joined(clear)}" if clear else "none"}. {not_bayesian}

    **The joint analyses of all {every} studies, rows c to f, should not be quoted as printed.**
    With the ridge misplaced, row c puts the difference in logit TPR at
    {with_interval(run[every, "c"][logits_term], 2)}, where the analysis as described gives
    {with_interval(rows[every, "c"][logits_term], 2)}. {inflated} The paper presents these
    as secondary analyses, and takes its headline figures from the paired studies.
""")

# %% [markdown]
# ## What the filling-in changes
#
# Filled-in counts are analysed as if someone had counted them. To see how much that matters, we go
# from the completed counts to the printed ones in two steps. First the filled-in joint counts
# become blanks again, and then the humerus gets its printed counts back. These fits are of the
# paired studies, with no ridge and no MCMC.

# %%
unfilled = completed.mask(trisomy[:few].isna())
counts = {"completed": completed, "blanks restored": unfilled, "printed": trisomy[:few]}
versions = {
    f"{model.capitalize()}, {name}": metalib.fit_paired(table, model=model, level=level)
    for model in ("normal", "multinomial")
    for name, table in counts.items()
}
damped = metalib.fit_paired(trisomy[:few], model="normal", ridge=0.5, level=level)

# %% jupyter={"source_hidden": true}
normal_gaps, default_gaps = (
    [versions[f"{model}, {name}"][term].times(100) for name in counts]
    for model in ("Normal", "Multinomial")
)
by_filling, by_margins = np.abs(np.diff([each.estimate for each in default_gaps]))
harmless = "To this model, the filling-in matters far less than the other counts of short humeri."
on_printed, ridged_gap = versions["Normal, printed"][term], damped[term]
nested = (trisomy.both_tp == trisomy.humerus_tp).sum()
distrust = f"""**Do not trust that last interval.** In {nested} small studies no affected fetus had
    a short humerus without a short femur. The normal approximation reads such an empty cell as a
    very precise result, and lets those studies dominate."""
is_spurious = on_printed.upper < 0 and ridged_gap.lower < 0 < ridged_gap.upper
page.say(f"""
    Under our default model, the difference in sensitivity is {number(default_gaps[0].estimate, 1)}
    points at the start, {number(default_gaps[1].estimate, 1)} after the first step and
    {number(default_gaps[2].estimate, 1)} after the second (@tab:filling).
    {conclude(by_filling < by_margins / 4, harmless)} The normal model gives
    {number(normal_gaps[0].estimate, 1)}, {number(normal_gaps[1].estimate, 1)} and, from the printed
    counts, {with_interval(normal_gaps[2], 1)}.

    {conclude(is_spurious, distrust)} Lowering the weight of the studies with an empty cell by a
    ridge gives {with_interval(ridged_gap.times(100), 1)}. The multinomial model needs no such
    device.
""")
page.table(
    report.models_table(versions),
    "filling",
    f"The {few} paired studies, from the completed counts to the printed ones.",
    note=f"""{confidence} Wald intervals. The normal model is fitted by restricted maximum
    likelihood, and the multinomial one by maximum likelihood.""",
)

# %% jupyter={"source_hidden": true}
sources = {"studies": source}
if not data:
    sources["completed counts"] = DATA / "trisomy_completed.csv"
    fits |= {f"{n} studies, row {row}": each for (n, row), each in rows.items()}
    fits |= {f"{few} studies, row c, structured": structured}
    fits |= {"Three synthetic tests": three_fit, "By year": by_year}
    fits |= {f"{few} studies, {name.lower()}": each for name, each in versions.items()}
if ledger:
    page.say(f"""
        ## The paper's numbers and ours

        The ledger sets each printed number against the analysis *as its authors ran it*. Agreement
        shows that we have understood what was done, not that it was right. We take each of the
        paper's sampled figures to rest on {paper.claims.PAPER_EFFECTIVE_DRAWS} effective draws.
    """)
    if sampled:
        page.say("""
            Some of our sampled figures lie near the edge of what that allows, so the count of
            differences depends on the seed and the processor.
        """)
has_draws = any(each.posterior for each in fits.values())
page.record(
    {name: each.to_dict() for name, each in fits.items()},
    ledger,
    seeds={"MCMC": seed} if has_draws else {},
    data=sources,
)

# %% [markdown]
# ## Methods and sources
#
# The multinomial model is fitted by maximum likelihood, with adaptive quadrature over the four
# random effects. Its odds ratios are taken to be the same in every study. The normal model is
# fitted by restricted maximum likelihood. Both start from several places, and use the delta method
# for comparisons. The headline results have small-sample intervals, and the paper's analyses have
# Wald intervals. A test that a study does not report is taken to be missing at random.
# Bayesian fits use NumPyro's No-U-Turn sampler, and report
# posterior medians with central intervals.
#
# - Plackett RL. A class of bivariate distributions. *J Am Stat Assoc* 1965;60:516–22.
# - Trikalinos TA, et al. *Methods for the Joint Meta-Analysis of Multiple Tests.* Agency for
#   Healthcare Research and Quality, 2013. The printed counts are from its Tables 1 and 2.
# - The completed counts and the authors' programs are in the first author's public research files,
#   `ttrikalin/m_dx_tests` and `ttrikalin/meta-analysis-multiple-tests`.
# - Varin C, Reid N, Firth D. An overview of composite likelihood methods. *Stat Sin* 2011;21:5–42.

# %% jupyter={"source_hidden": true}
if has_draws:
    page.say(f"Sampling used NumPyro {version('numpyro')} and JAX {version('jax')}.")

# %% tags=["summary"] jupyter={"source_hidden": true}
if data:
    page.say(f"These results are for the table that was given. {report.studies_sentence(joint)}")
else:
    page.say(f"""
        Two ultrasound signs have been used to screen pregnancies for trisomy 21 (Down syndrome): a
        short upper arm bone (humerus) and a short thigh bone (femur) in the fetus. We compare them
        in {every} studies, {few} of which measured both bones in the same fetuses.
    """)
caveats = []
if not data and without_one.lower < 0:
    caveats = [
        "**The gap in specificity is not firm:** leaving out one study can bring zero into its "
        "interval."
    ]
bullets = findings + caveats
if gain:
    bullets.append(f"**What pairing buys.** {page.text(gain)}")
if not data:
    bullets += [
        f"""{"**The paper's main conclusions stand, but not all its numbers.**" if stands else ""}
        Its results come from counts that it does not print, and its programs depart from its text
        in several ways, two of which distort its joint analyses of all the studies. The figures
        above use the printed counts, in a model that needs nothing filled in, with small-sample
        intervals.""",
        "**The example illustrates a method, and is not for clinical decisions.**",
    ]
page.say("\n".join(f"- {' '.join(bullet.split())}" for bullet in bullets))
if not data and not sampled:
    page.say("This build ran no MCMC, so the paper's three Bayesian analyses are missing.")
