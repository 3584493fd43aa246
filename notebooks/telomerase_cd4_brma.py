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
# # Two outcomes at once, and the correlation that lands on −1
#
# Sensitivity and specificity, or a marker and the outcome it stands in for, are best pooled
# together. The correlation between them is then often estimated at exactly ±1. This report shows
# why that happens, and why it is no reason to give up.
#
# - **Paper:** Riley and colleagues (2007), *BMC Medical Research Methodology*
# - **Example:** Telomerase as a marker of bladder cancer

# %% tags=["parameters"]
data: str | None = None  # a table of your own; None for the bundled one
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
cd4: str | None = None  # the CD4 trials; None for a synthetic stand-in
prevalence: str | None = None  # for the table per 1,000 people, as in "5%,20%"
level: float = 0.95
replications: int = 1000
seed: int = 2007
quick: bool = False

# %%
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from scipy import optimize, stats
from scipy.special import expit

import metalib
from metalib.notebook import DATA, check_answer, check_seed, fit_separately, plots, replications_for
from metalib.notebook import riley2007 as paper

plots.use_style()
check_seed(seed)
replications = replications_for(replications, quick)
sources = {"studies": Path(data).expanduser() if data else DATA / "telomerase.csv"}
studies = metalib.read(
    sources["studies"], "accuracy", sheet=sheet, columns=columns, encoding=encoding
)

# %% jupyter={"source_hidden": true}
from metalib.notebook import (
    Slider,
    explore,
    limits,
    number,
    page,
    percent,
    review,
    statistic,
    with_interval,
    with_se,
)

confidence = percent(level, None)

# %% [markdown]
# ## The question
#
# A study of a diagnostic test reports two things: the sensitivity, among people who have the
# disease, and the specificity, among people who do not. They are linked across studies. A
# laboratory that calls more results positive gains sensitivity and pays in specificity. How
# accurate is the test in a typical study, and how should that trade-off enter the analysis?
#
# Riley and colleagues studied this with telomerase, an enzyme that may reveal bladder cancer. Each
# row below is a study. Among its people with cancer, `tp` tested positive and `fn` negative. Among
# those without, `fp` tested positive and `tn` negative.

# %% tags=["lesson"]
telomerase = metalib.load("telomerase")
counts = telomerase.set_index("study").astype(int)
counts

# %% jupyter={"source_hidden": true}
if data or level != 0.95:
    page.say(f"""
        > The lesson is worked on these studies, with 95% intervals. The results for
        > {page.text(sources["studies"].name)}, with {confidence} intervals, are under "What it
        > means for the test".
    """)

# %% [markdown]
# Here is the model that the authors preferred, but could not get to converge on these studies. Look
# at its last row. The correlation `rho` between sensitivity and specificity is exactly −1. By the
# end of the lesson you will have computed this fit yourself, and will know what that −1 is worth.

# %% tags=["lesson"]
fit = metalib.fit_accuracy(telomerase)
terms = ["sensitivity", "specificity", "tau2_sensitivity", "tau2_specificity", "rho"]
fit.tidy().loc[terms, ["estimate", "se"]].round(3)

# %% [markdown]
# ## The bivariate model
#
# Each study has two true values, the logits (log odds) of its sensitivity and its specificity. They
# are drawn *together* from a normal distribution:
#
# $$\begin{pmatrix} \theta_{i1} \\ \theta_{i2} \end{pmatrix} \sim
#   N\!\left( \begin{pmatrix} \mu_1 \\ \mu_2 \end{pmatrix}, \Sigma \right), \qquad
#   \Sigma = \begin{pmatrix} \tau_1^2 & \rho\tau_1\tau_2 \\ \rho\tau_1\tau_2 & \tau_2^2
#   \end{pmatrix}.$$
#
# Each outcome has its own mean $\mu$ and its own spread $\tau$, as in any random-effects model. The
# new part is the *between-study* correlation $\rho$, which makes this a **joint** analysis. Fixing
# it at 0 gives two **separate** ones. To see what $\rho$ does, draw some synthetic studies.


# %% tags=["lesson"] alt="Three clouds of synthetic true logits: a round cloud at a correlation of 0, a tilted one at minus 0.7, and a straight falling line at minus 1."
def cov_matrix(sd1, sd2, rho):
    return np.array([[sd1**2, rho * sd1 * sd2], [rho * sd1 * sd2, sd2**2]])


rng = np.random.default_rng(seed)
figure, panels = plt.subplots(1, 3, figsize=(7, 2.4), sharex=True, sharey=True)
for axes, rho in zip(panels, (0, -0.7, -1), strict=True):
    true = rng.multivariate_normal([1.2, 2.3], cov_matrix(0.4, 1.8, rho), size=150)
    sns.scatterplot(x=true[:, 1], y=true[:, 0], s=14, ax=axes)
    axes.set(title=f"Synthetic, ρ = {rho}", xlabel="True logit specificity")
panels[0].set_ylabel("True logit sensitivity")
plt.show()

# %% [markdown]
# At $\rho = -1$ the cloud has no thickness. A study's specificity would tell us its sensitivity
# exactly.
#
# ## The normal model: two logits a study
#
# We never see the true logits. The simpler of two ways forward, the **normal** model, uses the
# observed logits $y_i$, and takes their sampling covariance $S_i$ as known:
#
# $$y_i = \begin{pmatrix} \log(\mathit{tp}_i / \mathit{fn}_i) \\ \log(\mathit{tn}_i / \mathit{fp}_i)
#   \end{pmatrix}, \qquad
#   S_i = \begin{pmatrix} 1/\mathit{tp}_i + 1/\mathit{fn}_i & 0 \\
#   0 & 1/\mathit{tn}_i + 1/\mathit{fp}_i \end{pmatrix}.$$
#
# The zeros say that the two errors are independent, because sensitivity and specificity are
# measured in different people. A study with an empty cell has one half added to all four.

# %% tags=["lesson"]
cells = counts.add(0.5 * (counts == 0).any(axis=1), axis=0)
y = np.log(np.column_stack([cells.tp / cells.fn, cells.tn / cells.fp]))
se = np.sqrt(np.column_stack([1 / cells.tp + 1 / cells.fn, 1 / cells.tn + 1 / cells.fp]))
S = np.array([cov_matrix(se1, se2, 0) for se1, se2 in se])

print("The first study has y =", y[0].round(2), "and S =", S[0].round(2).tolist())

# %% tags=["lesson"] alt="Ten studies with error bars. Those with a higher logit specificity tend to have a lower logit sensitivity, but the error bars are long."
axes = sns.scatterplot(x=y[:, 1], y=y[:, 0], s=50, zorder=3)
axes.errorbar(y[:, 1], y[:, 0], xerr=se[:, 1], yerr=se[:, 0], fmt="none", color="silver")
axes.set(xlabel="Observed logit specificity", ylabel="Observed logit sensitivity")
axes.set_title(f"Correlation {np.corrcoef(y.T)[0, 1]:.2f}; bars are one standard error")
plt.show()

# %% [markdown]
# The points slope downwards, but they are far from a straight line. Keep that in mind.
#
# A study's $y_i$ strays from $\mu$ for two reasons, sampling error and real differences, so its
# total covariance is $S_i + \Sigma$. If we knew $\Sigma$, pooling would be the familiar
# inverse-variance average, with a $2 \times 2$ matrix $W_i$ for each weight:
#
# $$W_i = (S_i + \Sigma)^{-1}, \qquad \hat\mu = \Big(\sum W_i\Big)^{-1} \sum W_i\, y_i.$$
#
# In NumPy, `@` multiplies matrices. SciPy's `expit` turns a logit back into a proportion.


# %% tags=["lesson"]
def pool(y, S, Sigma):
    W = np.linalg.inv(S + Sigma)  # one matrix for each study
    total = sum(W[i] @ y[i] for i in range(len(y)))
    mu = np.linalg.inv(W.sum(axis=0)) @ total
    return mu, W


mu, W = pool(y, S, cov_matrix(0.5, 1.5, 0))
print("With a guess at Σ, sensitivity and specificity are", expit(mu).round(3))

# %% [markdown]
# To choose $\Sigma$, we score each candidate by its *restricted* log-likelihood (REML). With the
# residuals $e_i = y_i - \hat\mu$, and bars for a determinant, it is
#
# $$\ell_R(\Sigma) = \tfrac12 \Big( \sum \log |W_i| - \sum e_i^\top W_i\, e_i
#   - \log \Big|\sum W_i\Big| \Big).$$
#
# The first term rewards a small $\Sigma$. The second punishes one that is too small for the
# residuals. The third is what "restricted" means: it allows for $\hat\mu$ having been fitted to the
# same studies, like dividing by $n - 1$ in a sample variance.


# %% tags=["lesson"]
def reml(y, S, tau1, tau2, rho):
    mu, W = pool(y, S, cov_matrix(tau1, tau2, rho))
    misfit = sum(e @ weight @ e for e, weight in zip(y - mu, W, strict=True))
    det = np.linalg.det
    return (np.log(det(W)).sum() - misfit - np.log(det(W.sum(axis=0)))) / 2


for rho in (0.5, 0, -0.5, -0.9):
    print(f"ρ = {rho:4} scores {reml(y, S, 0.5, 1.5, rho):.2f}")

# %% [markdown]
# Higher is better, so the studies favour a negative $\rho$. We let SciPy search over $\tau_1$,
# $\tau_2$ and $\rho$, within their natural bounds. It only minimises, so we hand it $-\ell_R$.


# %% tags=["lesson"]
def maximise_reml(y, S):
    start = [*y.std(axis=0), 0]
    bounds = [(0, None), (0, None), (-1, 1)]
    return optimize.minimize(lambda p: -reml(y, S, *p), start, bounds=bounds).x


tau1, tau2, rho = maximise_reml(y, S)
Sigma = cov_matrix(tau1, tau2, rho)
mu, W = pool(y, S, Sigma)

normal = metalib.fit_accuracy(telomerase, model="normal")
assert np.allclose(mu, normal.means, atol=0.001)
assert np.allclose(Sigma, normal.between, atol=0.001)
print(f"Sensitivity {expit(mu[0]):.1%}, specificity {expit(mu[1]):.1%}, ρ = {rho:.2f}")

# %% [markdown]
# The `assert` lines would stop the notebook if our arithmetic disagreed with metalib's. So the −1
# is no quirk of one program: the search has run into its bound.
#
# ## Why the correlation lands on ±1
#
# How can points so far from a line give $\rho = -1$? Part of their scatter is noise. The noise is
# known, so the model finds the real differences by subtraction, more or less:
#
# $$\hat\Sigma \approx \text{covariance of the } y_i - \text{average } S_i.$$


# %% tags=["lesson"]
def corr_of(matrix):
    return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])


scatter = np.cov(y.T)
left_over = scatter - S.mean(axis=0)
print(f"Correlation of the observed logits: {corr_of(scatter):.2f}")
print(f"After the noise is taken away:      {corr_of(left_over):.2f}")

# %% [markdown]
# No correlation can be below −1, so what went wrong? With few studies the observed scatter is
# itself uncertain. In some direction it may, by chance, be *thinner* than noise alone would make
# it. Subtraction then asks for a negative variance in that direction, and the best that the model
# can do is zero. A cloud with no thickness is a line, and points on a line have a correlation of
# ±1. It is the two-dimensional form of the familiar $\hat\tau^2 = 0$.

# %% jupyter={"source_hidden": true}
few, true_rho, drawn = 10, 0.5, 20_000
implied = paper.scenarios.implied_correlations(few, true_rho, drawn, seed)
page.figure(
    paper.figures.why_boundary(implied),
    "why",
    f"""**A** and **B:** constructed examples. In B, noise alone would scatter the estimates more
    widely than was seen. **C:** synthetic meta-analyses of {few} studies with $\\rho$ = {true_rho},
    and as much noise as real variation. The {percent(1 - len(implied) / drawn, 0)} with a negative
    variance for either outcome are left out.""",
    alt="A circle of noise inside a wide ellipse; the same circle sticking out of a thin ellipse; "
    "and a histogram of correlations that spills past plus one.",
)
page.say(f"""
    In @fig:why the true correlation is a moderate {true_rho}, yet subtraction gives a value beyond
    ±1 in {percent((abs(implied) > 1).mean(), 0)} of the data sets shown. A fit reports each of
    those as exactly ±1. So the estimate alone says little.
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: subtract the noise
#
# Across some studies, two estimates each have a variance of 1, and their covariance is −0.6. Half
# of each variance is sampling noise, and the two errors are independent. What correlation between
# the *true* values does subtraction give?
#
# *Hint:* a correlation is the covariance over the product of the two standard deviations. Put
# your result in `answer`, and run the check in the cell below it.

# %% tags=["exercise"]
answer = None

# %% tags=["solution"]
true_variance = 1 - 0.5
answer = -0.6 / (true_variance**0.5 * true_variance**0.5)

# %% tags=["exercise"]
check_answer("subtract-the-noise", answer)

# %% [markdown] tags=["solution"]
# Noise is taken off the variances but not off the covariance, so the ratio grows, here past what
# any correlation can be. A fit stops at −1. Nothing about these data was unusual.

# %% [markdown] tags=["exercise"]
# Now try the slider. The telomerase estimates stay where they are, and only their noise changes. At
# what point does the ellipse collapse to a line?

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.boundary,
    """The normal model of the telomerase logits, with hypothetical standard errors (grey). The
    ellipse is the fitted spread of the true values, at two standard deviations.""",
    alt="Ten studies inside a thin ellipse, and a profile likelihood that peaks near minus one.",
    noise=Slider("Standard errors multiplied by", 0.1, 2, 0.05, 0.7),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: larger studies
#
# Suppose that every telomerase study had found the same logits in four times as many people. Change
# the standard errors to match, refit the normal model, and give $\rho$. Why has it moved?
#
# *Hint:* a standard error shrinks with the square root of the size. The columns are
# `sensitivity_se` and `specificity_se`, and the term is `rho[sensitivity,specificity]`.

# %% tags=["exercise"]
logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
mine = metalib.fit_outcomes(logits)
answer = None

# %% tags=["solution"]
logits = metalib.fit_accuracy(metalib.load("telomerase"), model="normal").as_outcomes()
logits[["sensitivity_se", "specificity_se"]] /= 2
answer = metalib.fit_outcomes(logits)["rho[sensitivity,specificity]"].estimate

# %% tags=["exercise"]
check_answer("less-noise", answer)

# %% [markdown] tags=["solution"]
# The points have not moved, but less of their scatter can be put down to noise. Some is left over
# in every direction, so the cloud of true values has a thickness again.

# %% [markdown]
# ## What the studies do say about ρ
#
# Instead of asking which $\rho$ fits best, ask which values fit *nearly* as well. Hold $\rho$ at a
# trial value, refit the two spreads, and see how far the log-likelihood falls short of its peak:
#
# $$D(\rho) = 2\left[\ell_R(\hat\tau_1, \hat\tau_2, \hat\rho)
#   - \max_{\tau_1, \tau_2} \ell_R(\tau_1, \tau_2, \rho)\right].$$
#
# The values at which $D$ stays below 3.84, the 95% point of $\chi^2_1$, form the *profile*
# interval. It needs no standard error, which is as well: on the boundary there is none.

# %% tags=["lesson"]
peak = reml(y, S, *maximise_reml(y, S))


def fall(rho):
    bounds = [(0, None), (0, None)]
    refit = optimize.minimize(lambda p: -reml(y, S, *p, rho), [0.5, 1.5], bounds=bounds)
    return 2 * (peak + refit.fun)  # .fun is minus the log-likelihood


limit = stats.chi2.ppf(0.95, df=1)
upper = optimize.brentq(lambda rho: fall(rho) - limit, -1, 0)

assert np.isclose(upper, normal["rho"].upper, atol=0.001)
print(f"The studies are compatible with any ρ from -1 to {upper:.2f}.")

# %% tags=["lesson"] alt="The curve starts at zero at a correlation of minus 1, and crosses the dotted limit near minus 0.3."
trials = np.linspace(-1, 0.3, 27)

axes = sns.lineplot(x=trials, y=[fall(rho) for rho in trials])
axes.axhline(limit, color="black", linestyle=":")
axes.axvspan(-1, upper, alpha=0.12, label="95% profile interval")
axes.set(xlabel="Between-study correlation ρ", ylabel="D(ρ)", xlim=(-1, 0.3))
axes.legend(loc="lower right")
plt.show()

# %% [markdown]
# The curve has no valley: it is still falling when it reaches −1. The studies support a trade-off,
# but they cannot tell a perfect one from a moderate one.
#
# ## The binomial model: keep the counts
#
# Observed logits pull a pooled proportion towards 50%, and need that arbitrary half. The
# **binomial** model avoids both. If we knew a study's two true logits, its true positives and true
# negatives would be two independent binomial counts. We do not know them, so we average over all
# the pairs that it might have had.
#
# To list those pairs, build them from two independent standard normal values, $z_1$ and $z_2$. The
# first moves both logits, and the second adds the part of $\theta_2$ that is its own:
#
# $$\theta_1 = \mu_1 + \tau_1 z_1, \qquad
#   \theta_2 = \mu_2 + \tau_2 \left(\rho z_1 + \sqrt{1 - \rho^2}\, z_2\right).$$
#
# We lay a grid over $z_1$ and $z_2$, and give each point $g$ a weight $a_g$ from the normal
# density. The weighted points should then have the covariance $\Sigma$.

# %% tags=["lesson"]
z1, z2 = np.meshgrid(np.linspace(-5, 5, 61), np.linspace(-5, 5, 61))
z1, z2 = z1.ravel(), z2.ravel()
weights = stats.norm.pdf(z1) * stats.norm.pdf(z2)
weights = weights / weights.sum()


def true_logits(mu1, mu2, tau1, tau2, rho):
    return mu1 + tau1 * z1, mu2 + tau2 * (rho * z1 + np.sqrt(1 - rho**2) * z2)


on_grid = np.cov(true_logits(1.2, 2.3, 0.4, 1.8, -0.7), aweights=weights, ddof=0)
assert np.allclose(on_grid, cov_matrix(0.4, 1.8, -0.7), atol=0.001)
print(f"{len(weights):,} points, whose correlation is {corr_of(on_grid):.3f}")

# %% [markdown]
# A study's likelihood is the weighted average, over the grid, of the chance of both its counts.
# The log-likelihood of all the studies is
#
# $$\ell = \sum_i \log \sum_g a_g \operatorname{Bin}(\mathit{tp}_i \mid \operatorname{expit}
#   \theta_{1g}) \operatorname{Bin}(\mathit{tn}_i \mid \operatorname{expit} \theta_{2g}).$$


# %% tags=["lesson"]
def log_likelihood(parameters):
    theta1, theta2 = true_logits(*parameters)
    total = 0
    for study in counts.itertuples():
        diseased = stats.binom.pmf(study.tp, study.tp + study.fn, expit(theta1))
        healthy = stats.binom.pmf(study.tn, study.tn + study.fp, expit(theta2))
        total += np.log((weights * diseased * healthy).sum())
    return total


start = [1, 2, 0.5, 1.5, 0]
bounds = [(None, None), (None, None), (0, None), (0, None), (-1, 1)]
found = optimize.minimize(lambda p: -log_likelihood(p), start, bounds=bounds)

assert np.allclose(found.x[:2], fit.means, atol=0.001)
assert np.allclose(cov_matrix(*found.x[2:]), fit.between, atol=0.01)
mu1, mu2, tau1, tau2, rho = found.x
print(f"Sensitivity {expit(mu1):.1%}, specificity {expit(mu2):.1%}, ρ = {rho:.2f}")

# %% [markdown]
# That is the fit that we began with, and the one that the paper could not get. Its software works
# with the density of $\theta$, which divides by $1 - \rho^2$, and so breaks down at $\rho = -1$.
# Our recipe never divides. At −1 the term in $z_2$ simply drops out, and the boundary is a point
# like any other.

# %% [markdown] tags=["exercise"]
# #### Exercise: how sure is −1?
#
# A draft says that telomerase shows "a perfect trade-off between sensitivity and specificity".
# Under the joint binomial model, what is the weakest correlation inside the 95% interval?
#
# *Hint:* `metalib.fit_accuracy` fits that model by default. A term has a `.lower` and an `.upper`.

# %% tags=["exercise"]
marker = metalib.load("telomerase")
answer = None

# %% tags=["solution"]
answer = metalib.fit_accuracy(metalib.load("telomerase"))["rho"].upper

# %% tags=["exercise"]
check_answer("how-sure-is-rho", answer)

# %% [markdown] tags=["solution"]
# The studies support a trade-off, but not a perfect one. Report the interval, and say that the
# estimate is on the boundary. The pooled sensitivity and specificity can be used as they are.

# %% [markdown]
# ## What it means for the test
#
# From here on metalib does the fitting. Two choices, normal or binomial and separate or joint, make
# four models.

# %% tags=["lesson"]
fit_studies = partial(metalib.fit_accuracy, studies, level=level)
fits = {
    "Normal, separate": fit_studies(model="normal", joint=False),
    "Normal, joint": fit_studies(model="normal"),
    "Binomial, separate": fit_studies(joint=False),
    "Binomial, joint": fit_studies(),
}
best = fits["Binomial, joint"]

# %% jupyter={"source_hidden": true}
pooled = review.accuracy.pooled_phrase(best)
page.say(f"Here, {review.accuracy.studies_sentence(best)} (@fig:forest and @tab:studies).")
review.sections.reading(studies, paper.tables.notes_of(best, fits), own=bool(data))
page.figure(
    plots.coupled_forest(best),
    "forest",
    f"""The studies in order of sensitivity, with exact {confidence} intervals. Squares grow with
    the number of people. Diamonds are the binomial model's pooled estimates, and pale bars its
    prediction intervals for a new study.""",
    alt=f"Paired forest plots. Pooling gives {pooled}.",
)
page.table(
    review.accuracy.studies_table(fits["Normal, joint"]),
    "studies",
    "The counts, and the logits from which the normal model works.",
    note="For the logits only, one half is added to all four cells of a study with an empty cell.",
    folded=True,
)

# %% jupyter={"source_hidden": true}
page.table(
    review.accuracy.models_table(fits),
    "models",
    "Four models of the same studies.",
    note="Normal models are fitted by restricted maximum likelihood, binomial ones by maximum "
    "likelihood.",
)

# %% [markdown]
# The next figure shows every study as a point. The confidence region says where the *typical* study
# lies, and shrinks as studies are added. The prediction region says where the *next* study may
# lie, and does not. The hierarchical summary ROC (HSROC) curve is the same fit seen another way:
# it traces the trade-off as if studies differed in their threshold.

# %% jupyter={"source_hidden": true}
page.figure(
    plots.roc_plane(best),
    "roc",
    """The studies in the ROC plane, with the binomial model's summary. Circles grow with the
    number of people. The curve is dotted beyond the specificities that were observed.""",
    alt=f"Sensitivity against one minus specificity. The summary has {pooled}.",
    cover=True,
)
page.table(
    review.accuracy.summary_table(best),
    "summary",
    "The binomial model's estimates.",
    note="""A likelihood ratio multiplies the odds of disease once the result is known. A dash
    marks what these studies leave undefined.""",
)
methods, results = review.accuracy.methods_paragraph(best), review.accuracy.results_paragraph(best)
page.say(f"> **How to report it.** {methods} {results}")

# %% tags=["review"] jupyter={"source_hidden": true}
review.covariates_section(studies, best, covariate, formula)
if prevalence:
    page.say("## What it means for patients")
    page.table(
        review.accuracy.per_thousand_table(best, review.accuracy.prevalences_of(prevalence, best)),
        "per-thousand",
        f"Of 1,000 people tested, with {confidence} confidence intervals.",
    )

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# Fit the joint binomial model to the PET studies of Alzheimer's disease. A patient has a 20% chance
# of the disease before the scan. What is the chance after a positive one, as a proportion?
#
# *Hint:* the term `lr_positive` multiplies the *odds* of disease.

# %% tags=["exercise"]
scans = metalib.load("pet")
answer = None

# %% tags=["solution"]
ratio = metalib.fit_accuracy(metalib.load("pet"))["lr_positive"].estimate
odds = 0.2 / 0.8 * ratio
answer = odds / (1 + odds)

# %% tags=["exercise"]
check_answer("after-a-positive-scan", answer)

# %% [markdown] tags=["solution"]
# That is well below the sensitivity, with which it is often confused. Most of these patients do not
# have the disease, so even a low false-positive rate yields many of the positive scans.

# %% [markdown]
# ## When the errors are correlated too
#
# The normal model suits any pair of estimates. But if both come from the *same* patients, a study
# that is lucky on one tends to be lucky on the other. This *within-study* correlation $r_i$ takes
# the place of the zeros in $S_i$:
#
# $$S_i = \begin{pmatrix} s_{i1}^2 & r_i s_{i1} s_{i2} \\ r_i s_{i1} s_{i2} & s_{i2}^2
#   \end{pmatrix}.$$
#
# Unlike $\rho$, it is not estimated by the model. It has to be supplied with the standard errors
# $s$, and is seldom published. Five trials of surgery for gum disease do provide it. They measured
# the depth of the pockets around the teeth and the level at which the gum is attached. Both are in
# millimetres, and a positive difference favours surgery over non-surgical treatment.

# %% tags=["lesson"]
gums = metalib.load("periodontal")
estimates = gums[["depth_estimate", "attachment_estimate"]].to_numpy()
errors = gums[["depth_se", "attachment_se", "corr_depth_attachment"]].to_numpy()

headings = ["Depth", "Attachment", "SE of depth", "SE of attachment", "r"]
pd.DataFrame(np.hstack([estimates, errors]), gums.study, headings).round(2)

# %% [markdown]
# Our own REML functions need no change. We fit the trials with their correlations, and then with
# three guesses in their place.


# %% tags=["lesson"]
def fit_gums(within):
    spreads = maximise_reml(estimates, within)
    mu, _ = pool(estimates, within, cov_matrix(*spreads))
    return {"Depth": mu[0], "Attachment": mu[1], "ρ": spreads[2]}


results = {"r as reported": fit_gums(np.array([cov_matrix(*row) for row in errors]))}
for r in (0, 0.4, 0.8):
    guessed = np.array([cov_matrix(se1, se2, r) for se1, se2, _ in errors])
    results[f"r guessed as {r}"] = fit_gums(guessed)
results = pd.DataFrame(results).T

assert np.allclose(results.iloc[0, :2], metalib.fit_outcomes(gums).means, atol=0.001)
results.round(3)

# %% [markdown]
# Surgery does better on depth and worse on attachment, whatever we guess. But $\rho$ moves a long
# way. The estimates have only so much covariance, and what is not put down to the errors is put
# down to the true values. When $r$ is unknown, try a range, and report whether the conclusion holds
# throughout.

# %% [markdown] tags=["exercise"]
# #### Exercise: the two correlations together
#
# A scatter plot of the studies' estimates shows neither $\rho$ nor $r$, but a blend of them. Write
# a function that gives the correlation of the *estimates*, when the true values have `tau1`, `tau2`
# and `rho`, and every study has `se1`, `se2` and `r`.
#
# *Hint:* the estimates' covariance matrix is $S + \Sigma$. Covariances add; correlations do not.


# %% tags=["exercise"]
def observed_correlation(tau1, tau2, rho, se1, se2, r):
    return None


# %% tags=["solution"]
def observed_correlation(tau1, tau2, rho, se1, se2, r):
    shared = rho * tau1 * tau2 + r * se1 * se2
    return shared / np.sqrt((tau1**2 + se1**2) * (tau2**2 + se2**2))


# %% tags=["exercise"]
check_answer("observed-correlation", observed_correlation)

# %% [markdown] tags=["solution"]
# Try `observed_correlation(1, 1, -1, 1, 1, 0)`: independent noise makes a perfect trade-off look
# moderate. Then try `observed_correlation(1, 1, 0, 1, 1, 0.8)`: correlated errors make a pattern
# where the true values have none.

# %% [markdown]
# ## Part two: checking the paper
#
# The lesson ends here, and you can stop. The rest repeats the paper's other analyses and its
# simulations, and sets every number that it prints beside ours.

# %%
if data is None:
    laplace = fit_studies(joint=False, nodes=1)
    logits = fits["Normal, joint"].as_outcomes()
    free = metalib.fit_outcomes(logits, covariance="unconstrained", level=level)
    fits["Normal, unconstrained"] = free

# %% jupyter={"source_hidden": true}
if data is None:
    page.say(f"""
        The first three rows of @tab:models are in the paper's Table 3. The last is the fit that
        its authors could not get. Its mean logit specificity is
        {with_se(*best["logit_specificity"][:2], 3)}, higher than in any of the other three.

        The paper's separate binomial row has a smaller $\\tau^2$ for specificity than ours. A
        single quadrature node, the Laplace approximation, gives
        {number(laplace["tau2_specificity"].estimate, 3)}, very nearly the printed value; the full
        integral gives {number(fits["Binomial, separate"]["tau2_specificity"].estimate, 3)}.
    """)

# %% jupyter={"source_hidden": true}
if not np.isnan(best["rho"].estimate):
    page.figure(
        plots.rho_profiles({"binomial": best, "normal": fits["Normal, joint"]}),
        "profile",
        f"""The profile log-likelihood of $\\rho$. Values at which a curve is above the dotted line
        form its {confidence} interval. A curve goes flat where the best fit has a variance of 0, so
        that $\\rho$ no longer matters.""",
        alt=f"The profile log-likelihood. The interval runs from {limits(best['rho'])}.",
    )
    page.say(paper.tables.correlation_sentence(best))

# %% jupyter={"source_hidden": true}
if data is None:
    page.say(f"""
        The normal curve in @fig:profile is the paper's Figure 1, and it is still rising when it
        reaches −1. If we let $\\Sigma$ be any symmetric matrix, valid or not, the peak moves to
        $\\rho$ = {number(free["rho[sensitivity,specificity]"].estimate)}. That is no correlation
        at all, but it shows what the constraint is holding back.
    """)

# %% [markdown]
# ## A surrogate outcome: the CD4 count
#
# The paper's second example also gave a correlation of −1. Daniels and Hughes (1997) asked whether
# a drug's effect on the CD4 count, seen within months, predicts its effect on AIDS or death. Both
# effects come from the same patients, so there is a within-study correlation.

# %%
if cd4:
    sources["CD4 trials"] = Path(cd4).expanduser()
    trials = paper.claims.read_cd4(sources["CD4 trials"])
else:
    trials = paper.scenarios.synthetic_cd4(seed)
mark = "" if cd4 else "Synthetic "
joint = metalib.fit_outcomes(trials, level=level)
separate = fit_separately(trials, level=level)
fits |= {f"{mark}CD4, separate": separate, f"{mark}CD4, joint": joint}

# %% jupyter={"source_hidden": true}
if not cd4:
    page.say("""
        > **The trials in this section are synthetic.** The real table cannot be shipped, so these
        > are drawn from the paper's estimates, and reproduce nothing. The real one is `Daniels` in
        > the R package metamisc. Save it with the columns `study, aids_estimate, aids_se,
        > cd4_estimate, cd4_se`, and build with `-p cd4 FILE`. Trial 116b's log hazard ratio must be
        > −0.18; some versions of the package give it the opposite sign.
    """)
names = {"aids": "Log hazard ratio of AIDS or death", "cd4": "Difference in CD4 change"}
page.notes(paper.tables.notes_of(joint, {"Separate": separate}, limits=bool(cd4)))
page.table(
    paper.tables.models_table({"Separate": separate, "Joint": joint}, names),
    "cd4",
    f"{mark}CD4 trials: separate and joint fits, by restricted maximum likelihood.",
)

# %% jupyter={"source_hidden": true}
page.figure(
    paper.figures.surrogate(joint, "aids", "cd4", names),
    "surrogate",
    f"""{mark}CD4 trials with their {confidence} intervals, and the true effect on AIDS or death
    predicted from the true effect on the CD4 count.""",
    alt="Trials with a larger rise in the CD4 count have a lower hazard of AIDS or death.",
)
gain, gain_se = 30, 8
predicted = joint.predict_outcome("aids", {"cd4": gain}, se={"cd4": gain_se})
page.say(f"""
    Suppose that a new trial finds a CD4 difference of {gain} (SE {gain_se}). On these
    {mark.lower()}trials, its predicted log hazard ratio is {with_interval(predicted)}. Take care
    when $\\rho$ is estimated at ±1. The fit then treats the marker as a perfect surrogate, and the
    band in @fig:surrogate allows for uncertainty in the line but for no scatter about it. The
    profile interval of $\\rho$ is {limits(joint["rho[aids,cd4]"])}.

    @fig:assumed shows what a guess at the within-study correlation does to the pooled values.
""")
page.figure(
    plots.correlation_sensitivity(joint, names),
    "assumed",
    f"""{mark}CD4 trials: pooled values and {confidence} intervals when one within-study
    correlation is assumed.""",
    alt="Two curves, each with a band, of a pooled value against the assumed correlation.",
)

# %% [markdown]
# ## Does the boundary do harm? A simulation

# %%
shown = paper.scenarios.PAPER_SCENARIOS + paper.scenarios.FURTHER_SCENARIOS
run = partial(metalib.simulate, replications=replications, seed=seed, level=level)
everything = run(shown + paper.scenarios.VIII_AS_PRINTED)
simulation = everything[everything.variance_scale == 1]

# %% jupyter={"source_hidden": true}
measured = partial(statistic, simulation)
converged = simulation.query("statistic == 'converged'")
failed = round(((1 - converged.value) * converged.sets).sum())
page.say(f"""
    We drew {replications:,} synthetic meta-analyses from each scenario of @tab:scenarios, at each
    of its two sizes, and fitted the normal model jointly and separately. Of the
    {converged.sets.sum():,} analyses, {failed or "none"} failed to converge. The numbered scenarios
    are the paper's. The last two try negative and unequal within-study correlations, in settings
    of our own.
""")
page.table(
    paper.tables.scenarios_table(simulation),
    "scenarios",
    "The true values behind the synthetic data.",
    note=f"""The true means are {" and ".join(f"{mean:g}" for mean in paper.scenarios.MEANS)}.
    Median within-study variances are from {number(simulation.median_variance.min())} to
    {number(simulation.median_variance.max())}, as in the paper.""",
)

# %% jupyter={"source_hidden": true}
page.figure(
    paper.figures.by_scenario(simulation),
    "simulation",
    f"""Joint against separate fits, in {replications:,} synthetic data sets per point. A ratio of
    mean squared errors (MSE) below 1 favours the joint fit. A star marks the scenarios in which
    half of the studies lack the second outcome.""",
    alt="Boundary estimates are common with few studies, and come with larger variances. The joint "
    "fit's error is about the same with complete data, and smaller with missing outcomes.",
)
boundary = measured("joint", "rho", "boundary").set_index(["name", "studies"]).value
bias = max(measured("joint", term, "bias").value.abs().max() for term in ("mean_1", "mean_2"))
lacking = measured("joint", "rho", "boundary").missing
mse_ratio = paper.tables.ratio(simulation, "mean_2", "mse")
page.say(f"""
    **The boundary is common.** In scenario (i) the true correlation is 0, and with five studies it
    is still estimated at ±1 in {percent(boundary["(i)", 5], 0)} of fits; with fifty, in
    {percent(boundary["(i)", 50])}. Where noise swamps the real differences, as in (v), even
    fifty studies leave {percent(boundary["(v)", 50], 0)} there (@fig:simulation).

    **It inflates the variances, but does not bias the means.** Unable to push $\\rho$ further, the
    fit enlarges $\\tau_1$ and $\\tau_2$ instead. Across all scenarios the largest bias of a joint
    mean is {number(bias, 3)}.

    **The joint fit gains a little, and more when outcomes are missing.** With complete data, its
    MSE for the second mean is typically {number(mse_ratio[~lacking].median())} times the separate
    fit's. With half of that outcome missing it is typically {number(mse_ratio[lacking].median())}
    times, because the first outcome tells the model about the studies that lack the second.
    Scenario (v) gains even with complete data: the correlated errors dominate there, so a precise
    result on one outcome reveals the error in the other. @tab:interior repeats the comparison
    without the boundary fits.
""")

# %% jupyter={"source_hidden": true}
compared = {"separate": "Separate", "joint": "Joint"}
coverage_error = (
    100 * simulation.query("statistic == 'coverage' and method in @compared").mcse.max()
)
about_means = f"""SE is the average standard error. Cover is the coverage (%) of {confidence}
    intervals from a $t$ distribution on one less than the number of studies with that outcome."""
page.table(
    paper.tables.performance_table(everything, compared, paper.tables.MEANS),
    "means",
    "The pooled means in synthetic data: the paper's Table 4, for every scenario.",
    note=f"""{about_means} Its Monte Carlo standard error is at most {number(coverage_error, 1)}.
    Scenario (viii′) has $\\tau^2$ = 0.25 and within-study variances a hundred times smaller than
    (viii); it is what the paper's figures for (viii) appear to come from.""",
    folded=True,
)
page.table(
    paper.tables.performance_table(everything, compared, paper.tables.SPREADS),
    "spreads",
    "The between-study variances and correlation in the same synthetic data.",
    folded=True,
)
page.table(
    paper.tables.interior_table(simulation),
    "interior",
    "Joint over separate, for the second mean in synthetic data, with and without boundary fits.",
    folded=True,
)

# %% [markdown]
# ## Counts: four models compared

# %%
of_accuracy = run(paper.scenarios.ACCURACY_SCENARIOS)

# %% jupyter={"source_hidden": true}
small, large = paper.scenarios.ACCURACY_SCENARIOS
four = {name.lower(): name for name in list(fits)[:4]}
of_counts = of_accuracy.set_index(["studies", "method", "term", "statistic"]).value
ours = round(replications * of_counts[small.studies, "binomial, joint", "fit", "converged"])
inside = round(replications * of_counts[small.studies, "binomial, joint", "fit", "interior"])
covers = of_counts[large.studies, :, "mean_1", "coverage"]
page.say(f"""
    The paper's last simulation draws counts: {small.size} people with the disease and {small.size}
    without in each study, both mean logits at {small.logit_mean}, both $\\tau^2$ at
    {small.tau2:g}, and $\\rho$ at {number(small.rho, 1)}. With {small.studies} studies, the paper's
    joint binomial model converged in 603 of 1,000 data sets. **Ours converges in {ours:,} of
    {replications:,}.** In {inside:,} of them $\\rho$ lies strictly inside its range, so the paper's
    failures were very likely the boundary fits.

    The choice between normal and binomial matters more than that between separate and joint
    (@tab:counts). With {large.studies} studies, the joint normal model's interval for the mean
    logit sensitivity holds the truth {percent(covers["normal, joint"], 0)} of the time, and the
    joint binomial model's {percent(covers["binomial, joint"], 0)}.
""")
rows = four | {"binomial, joint, interior": "The same, ρ inside"}
page.table(
    paper.tables.performance_table(of_accuracy, rows, paper.tables.MEANS),
    "counts",
    "The mean logit sensitivity (first) and specificity (second) in synthetic counts, as in the "
    "paper's Table 5.",
    note=about_means,
)
rows |= {"corrected binomial, joint": "Binomial, joint, ½ added"}
page.table(
    paper.tables.performance_table(of_accuracy, rows, paper.tables.SPREADS),
    "count-spreads",
    "The between-study variances and correlation in the same synthetic counts.",
    note="""The last row of each group adds one half to the cells of studies with a zero before
    fitting. We do not recommend it, but it accounts for the larger bias that the paper found.""",
)

# %% [markdown]
# ## The paper's numbers and ours

# %%
ledger = []
if data is None and level == 0.95:
    ledger = paper.claims.ledger(everything, of_accuracy, trials if cd4 else None)

# %% jupyter={"source_hidden": true}
page.record(
    fits={name: result.to_dict() for name, result in fits.items()},
    ledger=ledger,
    seeds={"simulations and synthetic data": seed},
    data=sources,
    used={"replications": replications},
)

# %% [markdown]
# ## Methods and sources
#
# Binomial models are fitted by maximum likelihood with adaptive quadrature over both random
# effects, and normal models by restricted maximum likelihood, each from several starting values.
# Intervals are Wald intervals on the logit or log scale, except the profile interval of $\rho$.
# The confidence region takes its radius from $\chi^2_2$. For $k$ studies, the prediction region
# uses $F_{2,\,k-2}$ and prediction intervals use $t_{k-2}$. When $\rho$ is estimated at ±1, the
# prediction region is narrower across the curve than the evidence warrants. HSROC parameters are
# converted from the bivariate fit as Harbord and colleagues describe.
#
# - Harbord RM, Deeks JJ, Egger M, Whiting P, Sterne JAC. A unification of models for meta-analysis
#   of diagnostic accuracy studies. *Biostatistics* 2007;8:239–51.

# %% jupyter={"source_hidden": true}
page.say(f"""
    - Riley RD, Abrams KR, Sutton AJ, Lambert PC, Thompson JR. Bivariate random-effects
      meta-analysis and the estimation of between-study correlation. *BMC Med Res Methodol*
      2007;7:3. The telomerase counts are from its Table 1, which credits Glas et al. (2003).
    - Daniels MJ, Hughes MD. Meta-analysis for the evaluation of potential surrogate markers.
      *Stat Med* 1997;16:1965–82.
    - The trials of surgery for gum disease are those of Berkey et al. (1998), as the R package
      metadat gives them. They are not in Riley's paper.

    The paper drew one set of within-study variances for each size, and prints only its median. We
    spread our data sets over {paper.scenarios.DRAWS} sets with that median, and the ledger allows
    for the differences between them. The paper's joint binomial rows in Table 5 describe only the
    fits that converged, so we compare them with our fits that are off the boundary.
""")

# %% tags=["summary"] jupyter={"source_hidden": true}
subject = "The test" if data else "Telomerase, as a test for bladder cancer,"
page.say(f"""
    A *joint* meta-analysis pools two outcomes at once, such as a test's sensitivity and its
    specificity, and estimates how they are correlated across studies.

    - **{subject}** has {pooled}, across {best.studies} studies.
""")

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"""
    - **A correlation of ±1 usually means too few studies,** not a perfect trade-off. With five
      synthetic studies and no true correlation it appeared in {percent(boundary["(i)", 5], 0)} of
      fits, and the pooled means stayed unbiased.
    - **The joint model of the counts need not fail at ±1.** It converged in {ours:,} of
      {replications:,} synthetic data sets, where the paper's did in 603 of 1,000.
    - **Joint analysis typically cut the mean squared error** by
      {percent(1 - mse_ratio[~lacking].median(), 0)} with complete data, and by
      {percent(1 - mse_ratio[lacking].median(), 0)} when half of an outcome was missing.
""")
if ledger:
    stand_in = "" if cd4 else "The CD4 table is not available, so its section is synthetic."
    page.say(f"{paper.tables.differences_sentence(ledger)} {stand_in}")
