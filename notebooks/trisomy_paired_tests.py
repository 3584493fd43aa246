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
# When studies give two tests to the same people, the tests' errors are linked. Pooling them
# together changes each test's accuracy little, but it sharpens the answer to the question that
# matters: which test is better, and by how much?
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
from scipy.special import expit, logit

import metalib
from metalib.notebook import DATA, Slider, check_answer, check_seed, explore, page, plots, review
from metalib.notebook import trikalinos2013 as paper

plots.use_style()
check_seed(seed)

# %% [markdown]
# ## The question
#
# A fetus with trisomy 21 (Down syndrome) tends to have short limbs. An ultrasound scan in the
# second trimester can measure the upper arm bone, the *humerus*, and the thigh bone, the *femur*.
# Either can serve as a screening test, which is positive when the bone is short for the fetus's
# age. Which sign finds more of the affected pregnancies, and which raises fewer false alarms?
#
# The usual way to compare two tests is to pool each on its own and subtract. That treats the two
# results as if they came from different people in different studies. They seldom do: here one scan
# measures both bones. What the tests share cancels out of their difference, but only if the model
# knows about it. We will see that in one study first, and then build two models that carry it into
# a meta-analysis.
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
shown.head(13)

# %% jupyter={"source_hidden": true}
if data:
    page.say("""
        This run was given a table of its own. Its analysis is in the section *Which test is
        better?* and in the summary. All other sections stay with the trisomy studies.
    """)

# %% [markdown]
# One call fits the joint model. These are its first results: each test's pooled sensitivity and
# specificity, and the differences, humerus minus femur. By the end of the lesson you will have
# computed this model's likelihood, and the interval of a difference, yourself.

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
# in most of them. The points are noisy, above all for the affected, who are few. But a study with a
# high rate for the humerus tends to have a high rate for the femur, perhaps because it drew the
# line for "short" more generously. That is a link *between* studies. There is a second link,
# *within* each study, which this picture cannot show.
#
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
# hardly move. Write $p_A$ and $p_B$ for the two rates, and $p_{++}$ for the share positive on both.
# Among $n$ people,
#
# $$\operatorname{var}(\hat p_A - \hat p_B) = \frac{p_A (1 - p_A)}{n} + \frac{p_B (1 - p_B)}{n}
#   - 2\,\frac{p_{++} - p_A\,p_B}{n}.$$
#
# The first two terms are the usual binomial variances. The last fraction is the *covariance* of the
# two rates. It is zero for independent tests, where $p_{++} = p_A\,p_B$, and positive for tests
# that agree more often than that.

# %% tags=["lesson"]
p_a, p_b, p_both = a / n, b / n, both / n
variances = p_a * (1 - p_a) / n + p_b * (1 - p_b) / n
covariance = (p_both - p_a * p_b) / n

se_apart, se_paired = np.sqrt(variances), np.sqrt(variances - 2 * covariance)
print(f"Difference in sensitivity:   {p_a - p_b:.3f}")
print(f"SE without the covariance:   {se_apart:.3f}")
print(f"SE with the covariance:      {se_paired:.3f}")

# %% [markdown]
# We can check this by running the study many times: once with both tests in the same people, and
# once with a separate group for each test. The rates are the same in both designs.

# %% tags=["lesson"] alt="Two histograms of simulated differences with the same centre. The one for the same people is much narrower than the one for separate groups."
rng, repeats = np.random.default_rng(seed), 20_000
tables = rng.multinomial(n, four_cells(p_a, p_b, p_both, 1), repeats)
same = (tables[:, 1] - tables[:, 2]) / n  # those on whom the tests agree drop out
apart = (rng.binomial(n, p_a, repeats) - rng.binomial(n, p_b, repeats)) / n
assert np.allclose([same.std(), apart.std()], [se_paired, se_apart], rtol=0.03)

simulated = {"The same people": same, "Separate groups": apart}
axes = sns.histplot(simulated, bins=np.arange(-10.5, 15) / n, element="step")
axes.set(xlabel="Simulated difference in sensitivity", ylabel="Repeats")
plt.show()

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
# ## Pooling logits: the normal model
#
# ### What each study contributes
#
# The first way to pool such studies is the one that we know from a single test: turn each rate into
# a logit, and treat the logits as normal with a known covariance. Near $p$, the logit has the slope
# $1 / \{p\,(1 - p)\}$. Multiplying the covariance above by the two slopes (the delta method) gives
#
# $$\operatorname{cov}(\operatorname{logit} \hat p_A, \operatorname{logit} \hat p_B) \approx
#   \frac{p_{++} - p_A\,p_B}{n\;p_A (1 - p_A)\;p_B (1 - p_B)}.$$
#
# This holds for any two overlapping sets of people, with $p_{++}$ the share who are in both. A set
# overlaps itself completely, which gives the familiar variance $1 / \{n\,p\,(1 - p)\}$. The paper
# pools three logits in each group: the two tests', and that of the *joint rate* $p_{++}$ itself.


# %% tags=["lesson"]
def observed_logits(a, b, both, n):
    """The logits of the first test, the second and both, and their covariance."""
    overlap = np.array([[a, both, both], [both, b, both], [both, both, both]]) / n
    p = np.diag(overlap)
    slope = 1 / (p * (1 - p))
    return logit(p), (overlap - np.outer(p, p)) / n * np.outer(slope, slope)


logits, within = observed_logits(*first_study)
names = ["Humerus", "Femur", "Both"]
pd.DataFrame(within, index=names, columns=names).round(3)

# %% [markdown]
# That is the *within-study covariance* of the first study's affected pregnancies. The covariances
# are nearly as large as the variances on the diagonal. Separate analyses set them all to zero.

# %% [markdown] tags=["exercise"]
# #### Exercise: a difference of two logits
#
# Write a function that takes one group's counts and returns the standard error of
# $\operatorname{logit} \hat p_A - \operatorname{logit} \hat p_B$. Of `n` people, `a` are positive
# on the first test, `b` on the second, and `both` on both. The check tries it on several studies.
#
# *Hint:* a difference has the two variances, less twice the covariance. The formula above gives all
# three.


# %% tags=["exercise"]
def logit_difference_se(a, b, both, n):
    return None


# %% tags=["solution"]
def logit_difference_se(a, b, both, n):
    p_a, p_b, p_both = a / n, b / n, both / n
    slope_a, slope_b = 1 / (p_a * (1 - p_a)), 1 / (p_b * (1 - p_b))
    variances = slope_a / n + slope_b / n
    covariance = (p_both - p_a * p_b) / n * slope_a * slope_b
    return (variances - 2 * covariance) ** 0.5


# %% tags=["exercise"]
check_answer("logit-difference", logit_difference_se)

# %% [markdown] tags=["solution"]
# Try `logit_difference_se(10, 10, 10, 20)`, where the tests never disagree. The answer is 0: the
# approximation believes that 20 people have settled the difference exactly. Empty cells are this
# model's weak point.

# %% [markdown]
# ### From studies to pooled values
#
# A study has six logits $y_i$, three for the affected and three for the healthy. Those are
# different people, so its covariance $S_i$ has two blocks and zeros elsewhere.
#
# To rebuild the paper's analysis we need two things from its authors. They filled in the joint
# counts that the studies left out, so we use their *completed* table. And an empty cell makes $S_i$
# singular: some combination of the logits seems to have no error at all. So they added 0.5, a
# *ridge*, to the variances of two such studies. Part two looks at both choices.

# %% tags=["lesson"]
completed = metalib.read(DATA / "trisomy_completed.csv").dropna(subset="humerus_tp")
ridged = ["Biagiotti 1994", "Lockwood 1993"]

y, S = [], []
for s in completed.itertuples():
    affected, healthy = s.femur_tp + s.femur_fn, s.femur_fp + s.femur_tn
    y1, S1 = observed_logits(s.humerus_tp, s.femur_tp, s.both_tp, affected)
    y0, S0 = observed_logits(s.humerus_fp, s.femur_fp, s.both_fp, healthy)
    if s.study in ridged:
        S1 += 0.5 * np.eye(3)
    y.append(np.concatenate([y1, y0]))
    S.append(linalg.block_diag(S1, S0))
y, S = np.array(y), np.array(S)
print("Logits:", y.shape, " Covariances:", S.shape)

# %% [markdown]
# The studies' true logits vary around their mean $\mu$ with a *between-study covariance* $\Sigma$,
# which holds the link that we saw in the scatter plots. So the model has both links:
#
# $$y_i \sim N(\mu,\; S_i + \Sigma).$$
#
# Given $\Sigma$, the estimate of $\mu$ is a weighted mean, as in any meta-analysis, but with
# matrices for weights. Its covariance is $C$:
#
# $$W_i = (S_i + \Sigma)^{-1}, \qquad C = \Big(\sum_i W_i\Big)^{-1}, \qquad
#   \hat\mu = C \sum_i W_i\,y_i.$$
#
# We choose the $\Sigma$ that maximises the restricted log-likelihood (REML),
#
# $$\ell = \tfrac12 \Big\{ \log|C| + \sum_i \log|W_i|
#   - \sum_i (y_i - \hat\mu)^\top W_i\,(y_i - \hat\mu) \Big\}.$$
#
# Searching over a triangular $L$, with $\Sigma = L L^\top$, keeps $\Sigma$ a valid covariance. We
# keep to the paired studies here. One of the femur alone would bring two logits, and the matching
# block of $\Sigma$.


# %% tags=["lesson"]
def weighted_mean(y, S, between):
    """The pooled logits, their covariance C and the restricted log-likelihood."""
    each = range(len(y))
    W = np.linalg.inv(S + between)  # a matrix of weights for each study
    C = np.linalg.inv(W.sum(axis=0))
    mu = C @ sum(W[i] @ y[i] for i in each)
    squares = sum((y[i] - mu) @ W[i] @ (y[i] - mu) for i in each)
    log_determinants = np.log(np.linalg.det(C)) + np.log(np.linalg.det(W)).sum()
    return mu, C, (log_determinants - squares) / 2


def pool(y, S):
    """The pooled logits and their covariance, at the REML estimate of Σ."""
    size = y.shape[1]
    triangle = np.tril_indices(size)

    def between(entries):
        L = np.zeros((size, size))
        L[triangle] = entries
        return L @ L.T

    start = 0.5 * np.eye(size)[triangle]
    best = optimize.minimize(lambda x: -weighted_mean(y, S, between(x))[2], start)
    return weighted_mean(y, S, between(best.x))[:2]


# %% [markdown]
# That is the whole model. Here are its pooled rates in percent, which are row c of the paper's
# Table 8. The `assert` stops the notebook unless the library finds the same.

# %% tags=["lesson"]
mu, C = pool(y, S)

ridge = {"ridge": 0.5, "ridge_studies": "; ".join(ridged)}
normal = metalib.fit_paired(completed, model="normal", **ridge)
assert np.isclose(expit(mu[0]), normal["sensitivity[humerus]"].estimate, atol=1e-3)
assert np.isclose(expit(mu[4]), 1 - normal["specificity[femur]"].estimate, atol=1e-3)

pd.DataFrame(100 * expit(mu).reshape(2, 3), index=["TPR", "FPR"], columns=names).round(1)

# %% [markdown]
# ### What each link buys
#
# The two pooled logit sensitivities come first in $\hat\mu$. Their difference follows the same rule
# as in a single study:
#
# $$\operatorname{var}(\hat\mu_1 - \hat\mu_2) = C_{11} + C_{22} - 2\,C_{12}.$$
#
# Let us cut the links one at a time. Keeping only the diagonal of each $S_i$ cuts the link within
# studies. Pooling each test's own two logits cuts the link between them too, and makes $C_{12}$
# zero.

# %% tags=["lesson"]
unpaired = S * np.eye(6)  # keeps the diagonals
mu_between, C_between = pool(y, unpaired)

mu_separate, C_separate = np.zeros(6), np.zeros((6, 6))
for own in ([0, 3], [1, 4]):  # the humerus's TPR and FPR, then the femur's
    block = np.ix_(own, own)
    mu_separate[own], C_separate[block] = pool(y[:, own], unpaired[:, *block])

links = {"No link": C_separate, "Between studies": C_between, "Between and within": C}
parts = pd.DataFrame(columns=["C11", "C22", "C12"], dtype=float)
for name, c in links.items():
    parts.loc[name] = c[0, 0], c[1, 1], c[0, 1]
parts["SE of the difference"] = np.sqrt(parts.C11 + parts.C22 - 2 * parts.C12)

in_library = normal["logit_sensitivity_difference[humerus,femur]"]
assert np.isclose(parts["SE of the difference"].iloc[-1], in_library.se, atol=1e-3)
parts.round(3)

# %% [markdown]
# The two variances fall only a little from row to row: we learn little that is new about either
# test. Most of the gain is in the covariance. To see it, draw plausible pairs of pooled logits from
# each analysis.

# %% tags=["lesson"] alt="Two clouds of points with about the same width and height. The cloud from separate analyses is round; the one from the joint analysis is drawn out along the line of equal sensitivities."
analyses = {"Separate analyses": (mu_separate, C_separate), "Joint analysis": (mu, C)}
figure, panels = plt.subplots(1, 2, figsize=(7, 3.8), sharex=True, sharey=True)
for panel, (title, (centre, spread)) in zip(panels, analyses.items(), strict=True):
    humerus, femur = rng.multivariate_normal(centre[:2], spread[:2, :2], 600).T
    sns.scatterplot(x=humerus, y=femur, s=9, alpha=0.5, linewidth=0, ax=panel)
    panel.axline((-0.5, -0.5), slope=1, color="grey", linestyle=":")  # no difference
    panel.set(title=title, xlabel="Logit TPR, humerus", ylabel="Logit TPR, femur")
    panel.set_aspect("equal")
plt.show()

# %% [markdown]
# Each test's interval is the shadow of a cloud on its own axis, and the two clouds cast much the
# same shadows. The difference is the distance from the dotted line, and in that direction the joint
# cloud is far thinner.

# %% [markdown] tags=["exercise"]
# ### Try it: how much the tests agree
#
# The figure below forgets the joint counts, and assumes one within-study correlation for all the
# studies. Raise it, and watch which intervals respond. Even at 0 the joint analysis gains. Which
# link between the tests is left?

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.agreement,
    """The normal model of the trisomy studies that report both signs, with their joint counts
    replaced by one hypothetical correlation.""",
    alt="The intervals of the differences are narrower in the joint analysis; the others are not.",
    correlation=Slider("Correlation within a study", 0, 0.95, 0.05, 0.6),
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

# %% [markdown]
# ## Pooling counts: the multinomial model
#
# The paper's normal model needed filled-in counts and a ridge. A model of the counts themselves
# needs neither, and it is the one that `fit_paired` used at the start. We build it in three steps:
# the probabilities of the four cells, the probability of what a study reports, and the likelihood
# of all the studies.
#
# ### Four cells from two rates and an odds ratio
#
# The rates $p_A$ and $p_B$ fix the margins, and one more number must fix the inside. The paper uses
# $p_{++}$, but many values of it would make some cell negative. We use the odds ratio between the
# two tests' results, which is 1 if they are independent and large if they agree. With $p_{+-}$ for
# positive on the first test only, and so on, it is
#
# $$\psi = \frac{p_{++}\,p_{--}}{p_{+-}\,p_{-+}}.$$
#
# Write each cell in terms of $p_A$, $p_B$ and $p_{++}$, and this becomes a quadratic equation in
# $p_{++}$. One of its roots gives four valid probabilities for any rates and any $\psi$ (Plackett
# 1965):
#
# $$p_{++} = \frac{2\,\psi\,p_A\,p_B}{s + \sqrt{s^2 - 4\,\psi\,(\psi - 1)\,p_A\,p_B}},
#   \qquad s = 1 + (\psi - 1)(p_A + p_B).$$
#
# As a check, the first study's own rates and odds ratio must give back its table.


# %% tags=["lesson"]
def cell_probabilities(p_a, p_b, psi):
    s = 1 + (psi - 1) * (p_a + p_b)
    p_both = 2 * psi * p_a * p_b / (s + np.sqrt(s**2 - 4 * psi * (psi - 1) * p_a * p_b))
    return four_cells(p_a, p_b, p_both, 1)


a, b, both, n = first_study
counts = four_cells(a, b, both, n)
psi = counts[0] * counts[3] / (counts[1] * counts[2])
expected = n * cell_probabilities(a / n, b / n, psi)
assert np.allclose(expected, counts)
print(f"Odds ratio: {psi:.0f}.  Expected counts: {expected.round(1)}")

# %% [markdown]
# Now hold that study's two rates where they are, and turn $\psi$.

# %% tags=["lesson"] alt="As the odds ratio rises, the probabilities of both and of neither rise, and those of one test only fall. All level off at either end."
cell_names = ["Both", "Humerus only", "Femur only", "Neither"]
ratios = np.geomspace(0.001, 1000, 100)
cells = cell_probabilities(a / n, b / n, ratios)
axes = sns.lineplot(pd.DataFrame(cells.T, index=ratios, columns=cell_names))
axes.set(xscale="log", xlabel="Odds ratio ψ", ylabel="Cell probability")
axes.xaxis.set_major_formatter("{x:g}")
plt.show()

# %% [markdown]
# Probability moves from the cells where the tests disagree to those where they agree, until one
# cell runs empty. The margins therefore put limits on the joint count, but leave it open in
# between.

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

# %% [markdown]
# ### A study that gives only the margins
#
# The four counts of a full table have a multinomial distribution. If a study tells us only that $a$
# were positive on one test and $b$ on the other, it had one of several tables. The probability of
# its report is the sum over every joint count $j$ that it could have had:
#
# $$P(a, b) = \sum_j \frac{n!}{j!\,(a - j)!\,(b - j)!\,(n - a - b + j)!}\;
#   p_{++}^{\,j}\;p_{+-}^{\,a - j}\;p_{-+}^{\,b - j}\;p_{--}^{\,n - a - b + j}.$$
#
# Nothing is filled in. A study that does report its joint count has just one term in the sum.


# %% tags=["lesson"]
def possible_tables(a, b, both, n):
    joint = np.arange(max(a + b - n, 0), min(a, b) + 1) if np.isnan(both) else [both]
    return np.array([four_cells(a, b, j, n) for j in joint], dtype=int)


# Rodis 1991: of 11 affected, 7 had a short humerus and 2 a short femur.
tables = possible_tables(7, 2, np.nan, 11)
rodis = pd.DataFrame(tables, index=["First", "Second", "Third"], columns=cell_names)
for psi in (1, 33):
    cells = cell_probabilities(7 / 11, 2 / 11, psi)
    rodis[f"Probability if ψ = {psi}"] = stats.multinomial.pmf(tables, 11, cells)

# For independent tests, the sum must be the product of two binomial probabilities.
independent = stats.binom.pmf(7, 11, 7 / 11) * stats.binom.pmf(2, 11, 2 / 11)
assert np.isclose(rodis["Probability if ψ = 1"].sum(), independent)
rodis.round(4)

# %% [markdown]
# If the tests agree as strongly as they do in the first study, the third table is by far the most
# likely. The sum gives it most of the weight, without pretending that anyone saw it.
#
# The next function gives that probability for either group of any study. It has two more cases. A
# study of the femur alone is a plain binomial. And a few studies measured the two bones in
# different numbers of fetuses, so that there is no single table; there the tests count as
# independent.


# %% tags=["lesson"]
def chance_of_counts(a, not_a, b, not_b, both, p_a, p_b, psi):
    """The probability of one group's counts, at each of many pairs of true rates."""
    n_a, n_b = a + not_a, b + not_b
    if np.isnan(n_a):  # the femur alone
        return stats.binom.pmf(b, n_b, p_b)
    if n_a != n_b:
        return stats.binom.pmf(a, n_a, p_a) * stats.binom.pmf(b, n_b, p_b)
    cells = cell_probabilities(p_a, p_b, psi).T
    tables = possible_tables(a, b, both, n_a)
    return sum(stats.multinomial.pmf(table, n_a, cells) for table in tables)


# %% [markdown]
# ### The likelihood of all the studies
#
# Study $i$ has four true logits $\theta_i$, a sensitivity and a specificity for each test. As
# before, they vary between studies as $N(\mu, \Sigma)$. There is one odds ratio for the affected
# and one for the healthy, the same in every study. We never see $\theta_i$, so a study's likelihood
# averages over it:
#
# $$L_i = \int P(\text{affected counts} \mid \theta, \psi_1)\;
#   P(\text{healthy counts} \mid \theta, \psi_0)\; N(\theta;\, \mu, \Sigma)\; d\theta.$$
#
# The plainest way to compute an average is to draw many values of $\theta$ and take the mean.
# Evenly spread (quasi-random) draws make that accurate enough.


# %% tags=["lesson"]
def log_likelihood(mu, between, psi_1, psi_0):
    theta = stats.qmc.MultivariateNormalQMC(mu, between, seed=0).random(2**14).T
    tpr, fpr = expit(theta[:2]), 1 - expit(theta[2:])  # each: humerus, femur
    total = 0
    for s in trisomy.itertuples():
        affected = chance_of_counts(
            s.humerus_tp, s.humerus_fn, s.femur_tp, s.femur_fn, s.both_tp, *tpr, psi_1
        )
        healthy = chance_of_counts(
            s.humerus_fp, s.humerus_tn, s.femur_fp, s.femur_tn, s.both_fp, *fpr, psi_0
        )
        total += np.log(np.mean(affected * healthy))
    return total


# %% [markdown]
# Fitting the model means maximising this function over the four means, the ten entries of $\Sigma$
# and the two odds ratios. That search is slow with so plain an integral, so we leave it to the
# library, which places its points where each study needs them. At its estimates, our function must
# give its log-likelihood.

# %% tags=["lesson"]
psi_1 = trisomy_fit["association_diseased"].estimate
psi_0 = trisomy_fit["association_healthy"].estimate
by_hand = log_likelihood(trisomy_fit.means, trisomy_fit.between, psi_1, psi_0)
assert np.isclose(by_hand, trisomy_fit.log_likelihood, atol=0.1)
if_independent = log_likelihood(trisomy_fit.means, trisomy_fit.between, 1, 1)

print(f"Odds ratios: {psi_1:.0f} among the affected, {psi_0:.0f} among the healthy")
print(f"Log-likelihood by hand:        {by_hand:.1f}")
print(f"Log-likelihood in the library: {trisomy_fit.log_likelihood:.1f}")
print(f"With both odds ratios at 1:    {if_independent:.1f}")

# %% [markdown]
# Independent tests would explain the counts far worse. The pairing is real, and strong.
#
# ### From logits to percentage points
#
# Readers want a difference in percentage points, not in logits. The fit gives the mean logits and
# their covariance $C$. The pooled rates are $p_1 = \operatorname{expit} \hat\mu_1$ and
# $p_2 = \operatorname{expit} \hat\mu_2$, and the delta method takes us back with the slopes
# $g = p\,(1 - p)$:
#
# $$\operatorname{var}(p_1 - p_2) \approx g_1^2\,C_{11} + g_2^2\,C_{22} - 2\,g_1\,g_2\,C_{12}.$$

# %% tags=["lesson"]
differences = {}
for measure in ("sensitivity", "specificity"):
    terms = [f"{measure}[humerus]", f"{measure}[femur]"]
    p = expit(trisomy_fit.means[terms].to_numpy())
    g, C = p * (1 - p), trisomy_fit.mean_covariance.loc[terms, terms].to_numpy()
    variances = g[0] ** 2 * C[0, 0] + g[1] ** 2 * C[1, 1]
    se = np.sqrt(variances - 2 * g[0] * g[1] * C[0, 1])
    in_library = trisomy_fit[f"{measure}_difference[humerus,femur]"]
    assert np.isclose(se, in_library.se, rtol=1e-3)
    differences[measure.capitalize()] = p[0] - p[1], se, np.sqrt(variances)

headings = ["Humerus − femur (points)", "SE", "SE without the covariance"]
(100 * pd.DataFrame(differences, index=headings).T).round(1)

# %% [markdown]
# These are the differences and standard errors of the fit at the start. A 95% interval is the
# estimate give or take 1.96 standard errors.
#
# ## Which test is better?
#
# With the model understood, we can read its answer as a review would present it. Then we set it
# beside separate analyses, and beside other choices that a reviewer might have made.

# %%
# The trisomy studies again, unless the parameter `data` names a table of your own.
source = Path(data).expanduser() if data else DATA / "trisomy.csv"
studies = metalib.read(source, "paired", sheet=sheet, columns=columns, encoding=encoding)
joint = metalib.fit_paired(studies, level=level) if data else trisomy_fit
separate = metalib.fit_paired(studies, level=level, covariance="separate")

bayes = data is None if bayes is None else bayes
mcmc = paper.described.sampling_options(seed, quick) if bayes else None

# The other choices. A table of your own may not support them all.
others = {"Structured covariance": {"covariance": "structured"}, "t intervals": {"interval": "t"}}
if len(joint.tests) == 2:
    others["Normal approximation"] = {"model": "normal"}
    if data and mcmc:
        others["Bayesian"] = {"method": "Bayes", **mcmc}
fits, refusals = {"Joint": joint, "Separate": separate}, []
for name, options in others.items():
    try:
        fits[name] = metalib.fit_paired(studies, level=level, **options)
    except metalib.MetalibError as error:
        refusals.append(f"{name}: not fitted. {error}")

# %% jupyter={"source_hidden": true}
from metalib.notebook import joined, number, percent, with_interval, without

report, confidence = review.paired, percent(level, None)
first, second = map(page.text, joint.tests[:2])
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
    report.summary_table(joint),
    "summary",
    f"The joint analysis, with {confidence} intervals.",
    note=f"The model is the {joint.model} one, by {joint.method}. A dash marks what is undefined.",
)
page.figure(
    plots.roc_planes(joint),
    "roc",
    """The studies in the ROC plane. In the last panel, which has its own scale, a line joins the
    tests of one study.""",
    alt="Sensitivity against one minus specificity, for each test and for all tests together.",
)
sentences = (report.comparison_sentence(joint, m) for m in ("sensitivity", "specificity"))
findings = [page.text(sentence) for sentence in sentences if sentence]
if data:
    methods, notes = page.text(report.methods_sentence(joint)), joint.notes
else:
    cautious = joint.estimates_with("small_sample")["specificity_difference[humerus,femur]"]
    page.say(f"""
        Each sign misses most affected pregnancies, and the studies do not show that either finds
        more than the other. The humerus raises fewer false alarms. With so few studies of it, these
        Wald intervals tend to be too narrow: under `interval="small_sample"`, the difference in
        specificity is {with_interval(cautious.times(100), 1)} points.
    """)
    methods = (
        "We pooled both signs in one multinomial model with random effects, by maximum likelihood, "
        "and summed over the joint counts that studies did not report."
    )
    notes = without(joint.notes, "small_sample")
page.say(f"> **How to report it.** {methods} {' '.join(findings)}")
page.notes(notes)

# %% jupyter={"source_hidden": true}
gain = report.widths_sentence(joint, separate)
if gain:
    page.say(f"""
        ### What pairing buys

        @fig:pairing sets the joint analysis beside one bivariate analysis of each test.
        {page.text(gain)}
    """)
    page.figure(
        plots.pairing_gain(separate, joint),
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
        report.simultaneous_table(joint),
        "simultaneous",
        f"Differences in percentage points, with {confidence} intervals of three kinds.",
    )

# %% [markdown]
# ### Other models
#
# A conclusion is safer if it survives a change of model. The structured covariance gives all tests
# the same variances and correlations between studies. The $t$ intervals allow for the number of
# studies, and hold their level better when there are few. The normal approximation here has no
# ridge: it adds a small correction to a table with an empty cell, and where a joint count is
# missing it borrows the correlation from the other studies.

# %% jupyter={"source_hidden": true}
page.table(
    report.models_table(fits),
    "models",
    f"The same studies under other models, with {confidence} intervals.",
    note=report.warning(fits),
)
if not data:
    page.say("""
        Only the normal approximation finds a difference in sensitivity, and it should not be
        believed. It is the weak point that we met earlier: a few small studies with an empty cell
        look so precise that they dominate.
    """)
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

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# Go back to the synthetic studies of CT and MRI, and fit the default model. What is the lower 95%
# limit of CT's sensitivity minus MRI's, as a proportion? Is MRI the better test?
#
# *Hint:* the fit has a term `sensitivity_difference[ct,mri]`, with `.lower` and `.upper`. Look at
# the specificities too.

# %% tags=["exercise"]
synthetic = metalib.read(DATA / "templates" / "paired.csv")
answer = None

# %% tags=["solution"]
synthetic = metalib.read(DATA / "templates" / "paired.csv")
answer = metalib.fit_paired(synthetic)["sensitivity_difference[ct,mri]"].lower

# %% tags=["exercise"]
check_answer("new-comparison", answer)

# %% [markdown] tags=["solution"]
# In these made-up studies MRI is the more sensitive: the whole interval is below zero. The interval
# for specificity holds zero, so they do not show which test raises more false alarms. Had one test
# won on each measure, the choice would rest on what a missed case costs against a false alarm.

# %% [markdown]
# ## Part two: the paper's six analyses
#
# The lesson ends here, and you may stop. The rest of this notebook repeats the paper's own
# analyses, and compares every number that it prints with ours.
#
# The paper pools each test separately (rows a and b of its tables), and then both jointly, with the
# pairing inside each study (c and e) and without it (d and f). Rows a, c and d use the normal model
# of the lesson. Rows b, e and f use the counts, and are Bayesian. Row e is a multinomial model like
# ours, but in place of an odds ratio it gives the joint rate a random effect of its own. Each row
# is fitted to the studies that measured both bones, and again to all of them.
#
# We first fit the six *as described*, from the authors' completed counts and with their ridge in
# rows c and d. The next section turns to what their programs did differently.

# %%
few, every = paper.described.PAIRED_STUDIES, paper.described.ALL_STUDIES
all_completed = metalib.read(DATA / "trisomy_completed.csv")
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
    printed results. **The filled-in counts are not observations.**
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
detected = [row["sensitivity[humerus]"].estimate for row in rows.values()]
page.say(f"""
    ### Each test's accuracy

    The choice of analysis hardly matters to either test: the humerus detects between
    {percent(min(detected))} and {percent(max(detected))} of affected pregnancies in every row of
    @tab:tpr.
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

    It matters more to their difference (@tab:differences). In the paired studies, the interval for
    the difference in TPR is {percent(narrowed["d"], 0)} as wide in row d as in row a, from the link
    between studies alone. With the link inside them too, in row c, it is
    {percent(narrowed["c"], 0)} as wide.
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
# The lesson's two clouds cast the same shadows, yet differed greatly in size. The paper measures
# that size over all four mean logits, as the volume of the ellipsoid that their intervals bound.
# With $C$ their covariance and $z$ the normal quantile of the intervals, it is
#
# $$V = \frac{\pi^2}{2}\,z^4 \sqrt{|C|}.$$

# %% tags=["lesson"]
z = stats.norm.ppf((1 + level) / 2)
four = rows[few, "a"].mean_covariance.index
volumes = {}
for row in "acd":
    C = rows[few, row].mean_covariance.loc[four, four]
    volumes[row] = np.pi**2 / 2 * z**4 * np.sqrt(np.linalg.det(C))
    assert np.isclose(volumes[row], rows[few, row].confidence_volume())
print(f"Row c's region is {volumes['c'] / volumes['a']:.0%} of the size of row a's.")

# %% jupyter={"source_hidden": true}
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
    converges. Twice the restricted log-likelihood falls by only {number(lost, 1)}, and the
    difference in TPR is {with_interval(structured[term].times(100), 1)} points.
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
    page.say("""
        ### Can the sampling be trusted?

        A Bayesian fit is computed by Markov chain Monte Carlo (MCMC): several random walks, or
        *chains*, wander among the plausible values of the parameters. *R-hat* compares the chains,
        and is 1 when they agree. Neighbouring draws are alike, so they count as fewer *effective*
        draws. We sample until every pooled rate has an R-hat of at most 1.01 and 400 effective
        draws (@tab:sampling). Chains that agree look like one band of noise (@fig:traces).

        Row e is hard to sample. No cell probability may be negative, and several studies sit right
        on that edge, so we walk in coordinates that cannot cross it. A *divergent* draw is a step
        that the sampler could not follow; we accept up to 1% of them. The priors are the paper's.
    """)
    labelled = {f"{paper.tables.ROWS[r]}, {n} studies": row for (n, r), row in rows.items()}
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
#    uncertainty of $\Sigma$. That is a sound choice, only not the same one (*inferred*).
# 5. **The studies of the femur alone get the wrong covariance** in rows e and f. Their two logits
#    should have the femur's block of $\Sigma$. The program takes that block of $\Sigma^{-1}$, which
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
page.table(
    paper.tables.departures_table(rows, run, printed_counts, no_ridge, ledger),
    "departures",
    "Each departure of the authors' programs from their paper, and what it changes.",
    note=f"""Rates are in percent, and their differences (humerus minus femur) in points. From the
    third departure on, “as described” has the completed counts and the ridge where it was meant to
    go. Figures from rows b, e and f carry sampling error; a dash marks one that this run did not
    sample at length. {short or report.warning(run)}""",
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
page.say(f"""
    ### Do the conclusions stand?

    **Yes.** The paper concludes that a joint analysis is feasible, that it changes each test's own
    accuracy little, and that it narrows the interval of a difference. None of this rests on a
    departure.

    - No pooled TPR or FPR of either test moves by more than {number(100 * moved, 1)} points between
      an analysis as described and as run.
    - In the paired studies, the interval for the difference in TPR in row c, as a share of that in
      row a, is {normal_gains}.
      {f"For row e against row b it is {bayes_gains}." if bayes_gains else ""}
    - {"No analysis" if undecided else "Not every analysis"} shows a difference in sensitivity. The
      humerus has the lower false-positive rate in all of them, by {number(min(false_gaps), 1)} to
      {number(max(false_gaps), 1)} points. (One sentence of the paper names the femur instead,
      against its own tables.)

    **The joint analyses of all {every} studies, rows c to f, should not be quoted as printed.**
    With the ridge misplaced, row c puts the difference in logit TPR at
    {with_interval(run[every, "c"][logits_term], 2)}, where the analysis as described gives
    {with_interval(rows[every, "c"][logits_term], 2)}. In rows e and f the wrong covariance inflates
    the femur's variation between studies, and distorts the correlations. The paper presents these
    as secondary analyses, and takes its headline figures from the paired studies.
""")

# %% [markdown]
# ## What the filling-in changes
#
# Filled-in counts are analysed as if someone had counted them. To see how much that matters, we
# refit the paired studies from the printed counts alone, with no ridge and no MCMC.

# %%
versions = {
    f"{model.capitalize()}, {name}": metalib.fit_paired(table[:few], model=model, level=level)
    for model in ("normal", "multinomial")
    for name, table in (("completed", completed), ("printed", trisomy))
}
damped = metalib.fit_paired(trisomy[:few], model="normal", ridge=0.5, level=level)

# %% jupyter={"source_hidden": true}
gaps = [with_interval(each[term].times(100), 1) for each in [*versions.values(), damped]]
page.say(f"""
    Under our default model, the difference in sensitivity moves from {gaps[2]} to {gaps[3]} points
    (@tab:filling). Under the normal model it moves from {gaps[0]} to {gaps[1]}.

    **Do not trust that last interval.** In several small studies no affected fetus had a short
    humerus without a short femur. The normal approximation reads such an empty cell as a very
    precise result, and lets those studies dominate. Lowering their weight with a ridge gives
    {gaps[4]}. The multinomial model needs no such device.
""")
page.table(
    report.models_table(versions),
    "filling",
    f"The {few} paired studies, from the completed and from the printed counts.",
    note=f"""{confidence} intervals. The normal model is fitted by restricted maximum likelihood,
    and the multinomial one by maximum likelihood.""",
)

# %% jupyter={"source_hidden": true}
sources = {"studies": source}
if not data:
    sources["completed counts"] = DATA / "trisomy_completed.csv"
    fits |= {f"{n} studies, row {row}": each for (n, row), each in rows.items()}
    fits |= {f"{few} studies, row c, structured": structured}
    fits |= {f"{few} studies, {name.lower()}": each for name, each in versions.items()}
if ledger:
    page.say(f"""
        ## The paper's numbers and ours

        The ledger sets each printed number against the analysis *as its authors ran it*. Agreement
        shows that we have understood what was done, not that it was right. We take each of the
        paper's sampled figures to rest on {paper.claims.PAPER_EFFECTIVE_DRAWS} effective draws.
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
# fitted by restricted maximum likelihood. Both start from several places, and their intervals are
# Wald intervals, with the delta method for comparisons. A test that a study does not report is
# taken to be missing at random. Bayesian fits use NumPyro's No-U-Turn sampler, and report
# posterior medians with central intervals.
#
# - Plackett RL. A class of bivariate distributions. *J Am Stat Assoc* 1965;60:516–22.
# - Trikalinos TA, et al. *Methods for the Joint Meta-Analysis of Multiple Tests.* Agency for
#   Healthcare Research and Quality, 2013. The printed counts are from its Tables 1 and 2.
# - The completed counts and the authors' programs are in the first author's public research files,
#   `ttrikalin/m_dx_tests` and `ttrikalin/meta-analysis-multiple-tests`.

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
bullets = findings + [f"**What pairing buys.** {page.text(gain)}"] * bool(gain)
if not data:
    bullets += [
        """**The paper's conclusions stand, but not all its numbers.** Its results come from counts
        that it does not print, and its programs depart from its text in several ways, two of which
        distort its joint analyses of all the studies. The figures above use the printed counts, in
        a model that needs nothing filled in.""",
        "**The example illustrates a method, and is not for clinical decisions.**",
    ]
page.say("\n".join(f"- {' '.join(bullet.split())}" for bullet in bullets))
if not data and not sampled:
    page.say("This build ran no MCMC, so the paper's three Bayesian analyses are missing.")
