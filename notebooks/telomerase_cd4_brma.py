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
# Sensitivity and specificity, or a marker and the outcome it stands in for, can be pooled
# together. The correlation between them is then often estimated at exactly ±1. This report shows
# why that happens, what harm it does, and what to report.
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
cd4: str | None = None  # the CD4 trials with their correlations; None for the bundled table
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
from metalib.notebook import (
    DATA,
    Conclusions,
    Slider,
    ask,
    check_answer,
    check_seed,
    explore,
    fit_separately,
    limits,
    number,
    page,
    percent,
    plots,
    replications_for,
    review,
    statistic,
    with_interval,
    with_se,
)
from metalib.notebook import riley2007 as paper

plots.use_style()
check_seed(seed)
replications = replications_for(replications, quick)
confidence = percent(level, None)
as_in_paper = data is None and level == 0.95
conclude = Conclusions(strict=as_in_paper and cd4 is None and replications >= 1000)
sources = {"studies": Path(data).expanduser() if data else DATA / "telomerase.csv"}
studies = metalib.read(
    sources["studies"], "accuracy", sheet=sheet, columns=columns, encoding=encoding
)

# %% [markdown]
# ## The question
#
# > **After this lesson you will be able to**
# >
# > - pool sensitivity and specificity together, and read the result in the ROC plane;
# > - explain why their correlation is so often estimated at ±1, and say what to report then;
# > - tell the correlation between studies from the correlation within them.
#
# A study of a diagnostic test reports two things: the sensitivity, among people who have the
# disease, and the specificity, among people who do not. How accurate is the test in a typical
# study?
#
# Riley and colleagues asked this of telomerase, an enzyme that may reveal bladder cancer. Each
# row below is a study. Among its people with cancer, `tp` tested positive and `fn` negative. Among
# those without, `fp` tested positive and `tn` negative.

# %% tags=["lesson"]
telomerase = metalib.load("telomerase")
counts = telomerase.set_index("study").astype(int)
counts

# %% jupyter={"source_hidden": true}
if not as_in_paper:
    page.say(f"""
        > The lesson is worked on these studies, with 95% intervals. The results for
        > {page.text(sources["studies"].name)}, with {confidence} intervals, are under "What it
        > means for the test".
    """)

# %% [markdown]
# A forest plot shows one result for each study. To see two at once, draw each study as a point in
# the *ROC plane*. A perfect test would sit in the top left corner.

# %% tags=["lesson"] alt="Ten studies in the ROC plane. Those with more false positives tend to have a higher sensitivity."
sensitivity = counts.tp / (counts.tp + counts.fn)
specificity = counts.tn / (counts.tn + counts.fp)

axes = sns.scatterplot(x=1 - specificity, y=sensitivity, s=50, clip_on=False)
axes.set(xlabel="1 − specificity", ylabel="Sensitivity", xlim=(0, 1), ylim=(0, 1), aspect=1)
plt.show()

# %% [markdown]
# The studies with more false positives tend to find more of the cancers. A *trade-off* would look
# like this: a laboratory that calls more results positive gains sensitivity and pays in
# specificity. We want an analysis that allows for it.
#
# ## One outcome at a time
#
# Start with sensitivity alone. Study $i$ gives a logit (log odds) $y_i$, with a sampling variance
# $s_i^2$. A study with an empty cell first has one half added to all four.
#
# $$y_i = \log\frac{\mathit{tp}_i}{\mathit{fn}_i}, \qquad
#   s_i^2 = \frac{1}{\mathit{tp}_i} + \frac{1}{\mathit{fn}_i}.$$

# %% tags=["lesson"] alt="The ten logit sensitivities, each with a bar of one standard error. They scatter more widely than the bars."
cells = counts.add(0.5 * (counts == 0).any(axis=1), axis=0)
y1, noise1 = np.log(cells.tp / cells.fn), 1 / cells.tp + 1 / cells.fn

plt.figure(figsize=(6, 2.8))
plt.errorbar(y1, counts.index, xerr=np.sqrt(noise1), fmt="o", ecolor="silver")
plt.gca().set(xlabel="Logit sensitivity, ± one standard error", ylabel="Study")
plt.gca().invert_yaxis()
plt.show()

# %% [markdown]
# The logits scatter for two reasons. One is sampling noise, whose size we know. The other is that
# the studies' true values differ, with a variance $\tau^2$. So $\tau^2$ is found, more or less, by
# **subtraction**:
#
# $$\hat\tau^2 \approx \text{variance of the } y_i - \text{average } s_i^2.$$
#
# metalib uses restricted maximum likelihood (REML), which gives precise studies more say.

# %% tags=["lesson"]
scatter, noise = y1.var(), noise1.mean()
separate = metalib.fit_accuracy(telomerase, model="normal", joint=False)
tau2 = separate["tau2_sensitivity"].estimate

print(f"Scatter {scatter:.2f} − noise {noise:.2f} = {scatter - noise:.2f}")
print(f"REML finds {tau2:.2f}")

# %% [markdown]
# Had the studies happened to scatter *less* than noise alone would make them, subtraction would
# ask for a negative variance, and the fit would stop at $\hat\tau^2 = 0$. Remember that.
#
# The pooled logit is a weighted average. SciPy's `expit` turns it back into a proportion.
#
# $$w_i = \frac{1}{s_i^2 + \tau^2}, \qquad \hat\mu = \frac{\sum w_i\, y_i}{\sum w_i}.$$

# %% tags=["lesson"]
w = 1 / (noise1 + tau2)
mu = (w * y1).sum() / w.sum()

assert np.isclose(mu, separate["logit_sensitivity"].estimate)
print(f"Pooled sensitivity {expit(mu):.1%}")

# %% [markdown]
# Doing the same for specificity gives two **separate** analyses, neither of which knows of the
# trade-off.
#
# ## Two outcomes together
#
# A **joint** analysis gives each study a *pair* of true logits, and adds one number: their
# correlation $\rho$ *between* studies. To see what it does, draw some synthetic studies. NumPy
# wants the two variances and the correlation in one small table, the *covariance matrix*:
#
# $$T = \begin{pmatrix} \tau_1^2 & \rho\tau_1\tau_2 \\ \rho\tau_1\tau_2 & \tau_2^2 \end{pmatrix}.$$


# %% tags=["lesson"] alt="Three clouds of synthetic true logits: an untilted cloud at a correlation of 0, a tilted one at minus 0.7, and a straight falling line at minus 1."
def cov_matrix(sd1, sd2, correlation):
    covariance = correlation * sd1 * sd2
    return np.array([[sd1**2, covariance], [covariance, sd2**2]])


rng = np.random.default_rng(seed)
figure, panels = plt.subplots(1, 3, figsize=(7, 2.4), sharex=True, sharey=True)
for axes, rho in zip(panels, (0, -0.7, -1), strict=True):
    true = rng.multivariate_normal([1.2, 2.3], cov_matrix(0.4, 1.8, rho), size=150)
    sns.scatterplot(x=true[:, 1], y=true[:, 0], s=14, ax=axes)
    axes.set(title=f"Synthetic, ρ = {number(rho, 1)}", xlabel="True logit specificity")
panels[0].set_ylabel("True logit sensitivity")
plt.show()

# %% [markdown]
# A trade-off is a negative $\rho$. At $\rho = -1$ the cloud has no thickness: a study's true
# specificity would tell us its true sensitivity exactly. Which cloud do the telomerase studies
# resemble?

# %% tags=["lesson"] alt="Ten studies with error bars. Those with a higher logit specificity tend to have a lower logit sensitivity, but the error bars are long."
y2, noise2 = np.log(cells.tn / cells.fp), 1 / cells.tn + 1 / cells.fp

plt.errorbar(y2, y1, xerr=np.sqrt(noise2), yerr=np.sqrt(noise1), fmt="o", ecolor="silver")
plt.gca().set(xlabel="Observed logit specificity", ylabel="Observed logit sensitivity")
plt.title(f"Correlation {number(y1.corr(y2))}; bars are one standard error")
plt.show()

# %% [markdown]
# The points slope downwards, but they are far from a straight line. Now fit the joint model to
# these logits. It is called the **normal** model, because it takes their errors to be normal.

# %% tags=["lesson"]
normal = metalib.fit_accuracy(telomerase, model="normal")
terms = ["sensitivity", "specificity", "tau2_sensitivity", "tau2_specificity", "rho"]
normal.tidy().loc[terms, ["estimate"]].round(3)

# %% [markdown]
# The correlation is estimated at exactly −1, the straight line. The next section explains why.

# %% jupyter={"source_hidden": true}
conclude.check(-0.9 < y1.corr(y2) < 0, "The points slope downwards, but are far from a line.")
conclude.check(normal["rho"].estimate == -1, "The correlation is estimated at exactly −1.")

# %% [markdown]
# ## Why the correlation lands on ±1
#
# How can points so far from a line give $\rho = -1$? It is subtraction again. Noise adds to each
# variance, so it is taken off both. It adds nothing to the covariance, because sensitivity and
# specificity are measured in different people. That leaves
#
# $$\hat\rho \approx \frac{\text{covariance of the two logits}}{\hat\tau_1 \hat\tau_2}.$$

# %% tags=["lesson"]
tau_1 = np.sqrt(y1.var() - noise1.mean())
tau_2 = np.sqrt(y2.var() - noise2.mean())
subtracted = y1.cov(y2) / (tau_1 * tau_2)

print(f"Correlation of the observed logits: {y1.corr(y2):.2f}")
print(f"After the noise is taken away:      {subtracted:.2f}")

# %% [markdown]
# No correlation can be below −1, so what went wrong? With few studies the observed scatter is
# itself uncertain. In some direction it may, by chance, be *thinner* than noise alone would make
# it. Subtraction then asks for a negative variance in that direction, and the best that the model
# can do is zero. A cloud with no thickness is a line, and points on a line have a correlation of
# ±1. It is the two-dimensional form of $\hat\tau^2 = 0$.

# %% jupyter={"source_hidden": true}
conclude.check(subtracted < -1, "Subtraction gives a correlation below −1.")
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
    ±1 in {percent((abs(implied) > 1).mean(), 0)} of the data sets shown. A fit stops at the
    boundary instead. So the estimate alone says little.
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
# #### Try it: turn up the noise
#
# The telomerase estimates stay where they are, and only their noise changes. At what point does the
# ellipse collapse to a line?

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.boundary,
    """The normal model of the telomerase logits, with hypothetical standard errors (grey). The
    ellipse is the fitted spread of the true values, at two standard deviations. The curve shows how
    well each $\\rho$ fits, and the values above the dotted line form its 95% interval.""",
    alt="Ten studies inside a thin ellipse, and a profile likelihood that peaks near minus one.",
    noise=Slider("Standard errors multiplied by", 0.1, 2, 0.05, 0.7, stops=paper.exercises.NOISES),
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
# Change the standard errors here, before the fit.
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
# trial value, refit everything else, and see how far the log-likelihood falls short of its peak.
# Call twice that shortfall $D(\rho)$. The values at which it stays below 3.84, the 95% point of
# $\chi^2_1$, form the *profile* interval. It needs no standard error, which is as well: on the
# boundary there is none.

# %% tags=["lesson"] alt="The curve starts at zero at a correlation of minus 1, and crosses the dotted limit near minus 0.3."
shortfall = normal.profile_rho(np.linspace(-1, 0.3, 27))
limit = stats.chi2.ppf(0.95, df=1)
upper = np.interp(limit, shortfall, shortfall.index)  # where the curve crosses the limit
assert np.isclose(upper, normal["rho"].upper, atol=0.005)

axes = sns.lineplot(shortfall)
axes.axhline(limit, color="black", linestyle=":")
axes.axvspan(-1, upper, alpha=0.12, label=f"95% interval: −1 to {number(upper)}")
axes.set(xlabel="Between-study correlation ρ", ylabel="D(ρ)", xlim=(-1, 0.3))
axes.legend(loc="upper left")
plt.show()

# %% [markdown]
# The curve has no valley: it is still falling when it reaches −1. The studies support a trade-off,
# but they cannot tell a perfect one from a moderate one.

# %% jupyter={"source_hidden": true}
conclude.check(np.diff(shortfall) > 0, "The curve is still falling when it reaches −1.")
conclude.check(-0.6 < upper < 0, "The studies support a trade-off, which may be a moderate one.")

# %% [markdown] tags=["optional"]
# #### Optional: the joint fit and its profile, with matrices
#
# Each formula for one outcome carries over, with a $2 \times 2$ matrix in place of each variance.
# Now $y_i$ is a study's pair of logits. Its errors are independent, because sensitivity and
# specificity are measured in different people, so its sampling covariance $S_i$ has zeros off the
# diagonal. If we knew $T$, pooling would be
#
# $$W_i = (S_i + T)^{-1}, \qquad \hat\mu = \left(\sum W_i\right)^{-1} \sum W_i\, y_i.$$
#
# In NumPy, `@` multiplies matrices.

# %% tags=["lesson", "optional"]
y = np.column_stack([y1, y2])
S = np.array([np.diag(pair) for pair in zip(noise1, noise2, strict=True)])


def pool(T):
    W = np.linalg.inv(S + T)  # one matrix for each study
    total = sum(W[i] @ y[i] for i in range(len(y)))
    return np.linalg.inv(W.sum(axis=0)) @ total, W


means, W = pool(cov_matrix(0.5, 1.5, 0))
print("With a guess at T, sensitivity and specificity are", expit(means).round(3))

# %% [markdown] tags=["optional"]
# To choose $T$, we score each candidate by its *restricted* log-likelihood (REML). With the
# residuals $e_i = y_i - \hat\mu$, and bars for a determinant, it is
#
# $$\ell_R(T) = \tfrac12 \left( \sum \log |W_i| - \sum e_i^\top W_i\, e_i
#   - \log \left|\sum W_i\right| \right).$$
#
# The first term rewards a small $T$. The second punishes one that is too small for the residuals.
# The third is what "restricted" means: it allows for $\hat\mu$ having been fitted to the same
# studies, like dividing by $k - 1$ in the variance of $k$ values. SciPy only minimises, so we hand
# it $-\ell_R$, with the natural bounds of $\tau_1$, $\tau_2$ and $\rho$.


# %% tags=["lesson", "optional"]
def reml(tau_1, tau_2, rho):
    means, W = pool(cov_matrix(tau_1, tau_2, rho))
    misfit = sum(e @ weight @ e for e, weight in zip(y - means, W, strict=True))
    det = np.linalg.det
    return (np.log(det(W)).sum() - misfit - np.log(det(W.sum(axis=0)))) / 2


ranges = [(0, None), (0, None), (-1, 1)]
peak = optimize.minimize(lambda p: -reml(*p), [0.5, 1.5, 0], bounds=ranges).x
means, W = pool(cov_matrix(*peak))

assert np.allclose(means, normal.means, atol=0.001)
assert np.allclose(cov_matrix(*peak), normal.between, atol=0.001)
print(f"Sensitivity {expit(means[0]):.1%}, specificity {expit(means[1]):.1%}, ρ = {peak[2]:.2f}")

# %% [markdown] tags=["optional"]
# So the −1 is no quirk of one program: our own search has run into its bound too. For the profile,
# we hold $\rho$ fixed and search over the other two:
#
# $$D(\rho) = 2\left[\ell_R(\hat\tau_1, \hat\tau_2, \hat\rho)
#   - \max_{\tau_1, \tau_2} \ell_R(\tau_1, \tau_2, \rho)\right].$$


# %% tags=["lesson", "optional"]
def fall(rho):
    refit = optimize.minimize(lambda p: -reml(*p, rho), [0.5, 1.5], bounds=ranges[:2])
    return 2 * (reml(*peak) + refit.fun)  # .fun is minus the log-likelihood


crossing = optimize.brentq(lambda rho: fall(rho) - limit, -1, 0)

assert np.isclose(crossing, normal["rho"].upper, atol=0.001)
print(f"The studies are compatible with any ρ from -1 to {crossing:.2f}.")

# %% [markdown]
# ## The binomial model: keep the counts
#
# Observed logits tend to pull a pooled proportion towards 50%, and need that arbitrary half. The
# **binomial** model works from the counts instead. The paper's authors preferred it, but could not
# get it to converge on these studies. Here it is, with the true values that it allows.

# %% tags=["lesson"] alt="The ten studies in the ROC plane, with one rising curve through them."
binomial = metalib.fit_accuracy(telomerase)
(mu_1, mu_2), (tau_1, tau_2) = binomial.means, np.sqrt(np.diag(binomial.between))
z = np.linspace(-5, 5, 101)

axes = sns.scatterplot(x=1 - specificity, y=sensitivity, s=50, clip_on=False, label="Observed")
axes.plot(1 - expit(mu_2 - tau_2 * z), expit(mu_1 + tau_1 * z), "black", label="True values")
axes.set(xlabel="1 − specificity", ylabel="Sensitivity", xlim=(0, 1), ylim=(0, 1), aspect=1)
axes.legend(title=f"ρ = {number(binomial['rho'].estimate)}", loc="lower right")
plt.show()

# %% [markdown]
# Again $\rho$ is −1, so all the true values lie on one curve. The likelihood is that of the first
# lesson: the chance of a study's counts, averaged over where on the curve the study might lie. The
# paper's software breaks down here, because it divides by $1 - \rho^2$. This average never divides.

# %% jupyter={"source_hidden": true}
conclude.check(binomial["rho"].estimate == -1, "Again ρ is −1.")
conclude.check(
    (normal.means > 0) & (normal.means < binomial.means),
    "Observed logits tend to pull a pooled proportion towards 50%.",
)

# %% [markdown] tags=["optional"]
# #### Optional: the likelihood of the counts, by hand
#
# One standard normal value $z$ says where a study lies along the curve. It raises one true logit,
# and lowers the other:
#
# $$\pi_1 = \operatorname{expit}(\mu_1 + \tau_1 z), \qquad
#   \pi_2 = \operatorname{expit}(\mu_2 - \tau_2 z).$$
#
# If we knew a study's $z$, its true positives and true negatives would be two binomial counts. We
# do not, so we average their chance over a grid of values $z_m$, with weights $a_m$ from the normal
# curve. The log-likelihood of all the studies is
#
# $$\ell = \sum_i \log \sum_m a_m \operatorname{Bin}(\mathit{tp}_i \mid \pi_{1m})
#   \operatorname{Bin}(\mathit{tn}_i \mid \pi_{2m}).$$


# %% tags=["lesson", "optional"]
def log_likelihood(logit_1, logit_2, weights):
    total = 0
    for study in counts.itertuples():
        diseased = stats.binom.pmf(study.tp, study.tp + study.fn, expit(logit_1))
        healthy = stats.binom.pmf(study.tn, study.tn + study.fp, expit(logit_2))
        total += np.log(np.average(diseased * healthy, weights=weights))
    return total


def on_the_curve(mu_1, mu_2, tau_1, tau_2):
    return log_likelihood(mu_1 + tau_1 * z, mu_2 - tau_2 * z, stats.norm.pdf(z))


maximum = optimize.minimize(lambda p: -on_the_curve(*p), [1, 2, 0.5, 1.5]).x

assert np.allclose(maximum, [mu_1, mu_2, tau_1, tau_2], atol=0.005)
print(f"Sensitivity {expit(maximum[0]):.1%}, specificity {expit(maximum[1]):.1%}")

# %% [markdown] tags=["optional"]
# We took the −1 on trust. To let $\rho$ vary, use two independent standard normal values. The first
# moves both logits, and the second adds the part of the specificity that is its own:
#
# $$\operatorname{logit}\pi_1 = \mu_1 + \tau_1 z_1,$$
#
# $$\operatorname{logit}\pi_2 = \mu_2 + \tau_2 \left(\rho z_1 + \sqrt{1 - \rho^2}\, z_2\right).$$
#
# The weighted points of a grid over $z_1$ and $z_2$ should then have the covariance $T$. At −1 the
# term in $z_2$ simply drops out, so the boundary is a point like any other.

# %% tags=["lesson", "optional"]
points = np.linspace(-5, 5, 61)
z1, z2 = (axis.ravel() for axis in np.meshgrid(points, points))
grid_weights = stats.norm.pdf(z1) * stats.norm.pdf(z2)


def true_logits(mu_1, mu_2, tau_1, tau_2, rho):
    return mu_1 + tau_1 * z1, mu_2 + tau_2 * (rho * z1 + np.sqrt(1 - rho**2) * z2)


on_grid = np.cov(true_logits(1.2, 2.3, 0.4, 1.8, -0.7), aweights=grid_weights, ddof=0)
assert np.allclose(on_grid, cov_matrix(0.4, 1.8, -0.7), atol=0.001)

search = optimize.minimize(
    lambda p: -log_likelihood(*true_logits(*p), grid_weights),
    [1, 2, 0.5, 1.5, 0],
    bounds=[(None, None), (None, None), (0, None), (0, None), (-1, 1)],
)

assert np.allclose(search.x[:2], binomial.means, atol=0.001)
assert np.allclose(cov_matrix(*search.x[2:]), binomial.between, atol=0.01)
print(f"Started at ρ = 0, the search ends at ρ = {search.x[4]:.2f}")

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
# The studies support a trade-off, but do not show that it is perfect. Report the interval, and say
# that the estimate is on the boundary.

# %% [markdown]
# ## What it means for the test
#
# We report the joint binomial model. Conventional (Wald) intervals take the spread between studies
# as known, and tend to be too narrow when the studies are few. So we ask for *small-sample*
# intervals, whose coverage is measured in metalib's manual.

# %% tags=["lesson"]
best = metalib.fit_accuracy(studies, level=level, interval="small_sample")
pooled = review.accuracy.pooled_phrase(best)

# %% jupyter={"source_hidden": true}
page.say(f"Here, {review.accuracy.studies_sentence(best)} (@fig:forest).")
review.sections.reading(studies, best.notes, own=bool(data))
page.figure(
    plots.coupled_forest(best),
    "forest",
    f"""The studies in order of sensitivity, with exact {confidence} intervals. Squares grow with
    the number of people. Diamonds are the binomial model's pooled estimates with their small-sample
    intervals, and pale bars its prediction intervals for a new study.""",
    alt=f"Paired forest plots. Pooling gives {pooled}.",
)

# %% [markdown]
# The next figure shows every study as a point. The confidence region says where the *typical* study
# lies, and shrinks as studies are added. The prediction region says where the *next* study may
# lie, and does not. The hierarchical summary ROC (HSROC) curve is the same fit seen another way:
# it traces the trade-off as if studies differed in their threshold. When $\rho$ is estimated at ±1,
# take the width of the prediction region across that curve with caution.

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
    "The binomial model's estimates, with small-sample intervals.",
    note="""A likelihood ratio multiplies the odds of disease once the result is known. A dash
    marks what these studies leave undefined.""",
    folded=True,
)
methods, results = review.accuracy.methods_paragraph(best), review.accuracy.results_paragraph(best)
page.say(f"> **How to report it.** {results}\n>\n> *Methods.* {methods}")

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
# that is lucky on one tends to be lucky on the other. This is the *within-study* correlation $r_i$.
# Unlike $\rho$, it is not estimated by the model. It has to be supplied with the standard errors,
# and is seldom published.
#
# Five trials of surgery for gum disease do provide it. They measured the depth of the pockets
# around the teeth and the level at which the gum is attached. Both are in millimetres, and a
# positive difference favours surgery. We fit the trials with their own $r_i$, and then with three
# guesses in their place.

# %% tags=["lesson"]
gums = metalib.load("periodontal")
print("Reported r:", gums.corr_depth_attachment.round(2).tolist())

guesses = pd.DataFrame(columns=["Depth", "Attachment", "ρ"], dtype=float)
for r in ("as reported", 0, 0.4, 0.8):
    table = gums if r == "as reported" else gums.assign(corr_depth_attachment=r)
    fit = metalib.fit_outcomes(table)
    guesses.loc[r] = [*fit.means, fit["rho[depth,attachment]"].estimate]
guesses.rename_axis("r").round(3)

# %% [markdown]
# The pooled differences move by less than half a standard error: surgery does better on depth and
# worse on attachment, whatever we guess. But $\rho$ moves a long way. The estimates have only so
# much covariance, and what is not put down to the errors is put down to the true values. When $r_i$
# is unknown, try a range, and report whether the conclusion holds throughout.

# %% jupyter={"source_hidden": true}
# Checks the text above against the numbers
moved = guesses.max() - guesses.min()
conclude.check(
    moved.to_numpy()[:2] < np.sqrt(np.diag(metalib.fit_outcomes(gums).mean_covariance)) / 2,
    "The pooled differences move by less than half a standard error.",
)
conclude.check(
    (guesses.Depth > 0) & (guesses.Attachment < 0),
    "Surgery does better on depth and worse on attachment, whatever we guess.",
)
conclude.check(moved["ρ"] > 0.3, "But ρ moves a long way.")

# %% [markdown] tags=["exercise"]
# #### Exercise: the two correlations together
#
# A scatter plot of the studies' estimates shows neither $\rho$ nor $r$, but a blend of them.
# Complete the function, so that it gives the correlation of the *estimates*. The true values have
# the standard deviations `tau1` and `tau2` and the correlation `rho`. Every study's errors have
# `se1`, `se2` and `r`.
#
# *Hint:* variances add, and so do covariances. Each `...` is much like the line above it.


# %% tags=["exercise"]
def observed_correlation(tau1, tau2, rho, se1, se2, r):
    between = rho * tau1 * tau2  # the covariance of the true values
    within = ...  # the covariance of the errors
    variance1 = tau1**2 + se1**2
    variance2 = ...
    return (between + within) / np.sqrt(variance1 * variance2)


answer = observed_correlation


# %% tags=["solution"]
def observed_correlation(tau1, tau2, rho, se1, se2, r):
    between = rho * tau1 * tau2
    within = r * se1 * se2
    variance1 = tau1**2 + se1**2
    variance2 = tau2**2 + se2**2
    return (between + within) / np.sqrt(variance1 * variance2)


answer = observed_correlation

# %% tags=["exercise"]
check_answer("observed-correlation", answer)

# %% [markdown] tags=["solution"]
# Try `observed_correlation(1, 1, -1, 1, 1, 0)`: independent noise makes a perfect trade-off look
# moderate. Then try `observed_correlation(1, 1, 0, 1, 1, 0.8)`: correlated errors make a pattern
# where the true values have none.

# %% [markdown]
# ## Recap
#
# - A joint analysis adds one number to two separate ones: the correlation $\rho$ between the
#   studies' true values. A trade-off makes it negative.
# - The spread of the true values is the scatter of the estimates, less the noise. When nothing is
#   left in some direction, $\hat\rho$ is ±1. That is the two-dimensional form of $\hat\tau^2 = 0$.
# - Such a fit has not failed. Report the profile interval of $\rho$, say that the estimate is on
#   the boundary, and give the pooled values with small-sample intervals.
# - For counts, use the binomial model. It needs no added half.
# - Two outcomes in the same patients also have a within-study correlation $r_i$, which you must
#   supply.

# %% tags=["exercise", "questions"] jupyter={"source_hidden": true}
ask(paper.exercises.QUESTIONS)

# %% [markdown]
# ## Part two: checking the paper
#
# The lesson ends here, and you can stop. The rest repeats the paper's other analyses and its
# simulations, and sets the results in its tables and text beside ours. Its two supplementary files
# are not compared. The paper writes $\beta$ for our $\mu$, $\Omega$ for $T$, $\delta_i$ for $S_i$,
# $\rho_B$ for $\rho$, $\rho_{Wi}$ for $r_i$, and $n$ for the number of studies $k$.

# %% [markdown]
# Two choices, normal or binomial and separate or joint, make four models of the same studies.

# %%
fit_studies = partial(metalib.fit_accuracy, studies, level=level)
fits = {
    "Normal, separate": fit_studies(model="normal", joint=False),
    "Normal, joint": fit_studies(model="normal"),
    "Binomial, separate": fit_studies(joint=False),
    "Binomial, joint": fit_studies(),
}

# %% jupyter={"source_hidden": true}
page.notes([note for note in paper.tables.notes_of(best, fits) if note not in best.notes])
page.table(
    review.accuracy.studies_table(fits["Normal, joint"]),
    "studies",
    "The counts, and the logits from which the normal model works.",
    note="For the logits only, one half is added to all four cells of a study with an empty cell.",
    folded=True,
)
page.table(
    review.accuracy.models_table(fits),
    "models",
    "Four models of the same studies.",
    note="Normal models are fitted by restricted maximum likelihood, binomial ones by maximum "
    "likelihood.",
)

# %%
if data is None:
    laplace = fit_studies(joint=False, nodes=1)
    logits = fits["Normal, joint"].as_outcomes()
    free = metalib.fit_outcomes(logits, covariance="unconstrained", level=level)
    fits["Normal, unconstrained"] = free

# %% jupyter={"source_hidden": true}
if data is None:
    specificities = [fit["logit_specificity"].estimate for fit in list(fits.values())[:4]]
    highest = conclude(np.argmax(specificities) == 3, ", higher than in any of the other three")
    page.say(f"""
        The first three rows of @tab:models are in the paper's Table 3. The last is the fit that
        its authors could not get. Its mean logit specificity is
        {with_se(*best["logit_specificity"][:2], 3)}{highest}.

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
    unconstrained = free["rho[sensitivity,specificity]"].estimate
    held_back = conclude(
        unconstrained < -1,
        "No correlation can have that value, but it shows what the constraint is holding back.",
    )
    page.say(f"""
        The normal curve in @fig:profile is the paper's Figure 1. If we let $T$ be any symmetric
        matrix, valid or not, its peak moves to $\\rho$ = {number(unconstrained)}. {held_back}
    """)

# %% [markdown]
# ## A surrogate outcome: the CD4 count
#
# The paper's second example also gave a correlation of −1. Daniels and Hughes (1997) asked whether
# a drug's effect on the CD4 count, seen within months, predicts its effect on AIDS or death. Both
# effects come from the same patients, so there is a within-study correlation.

# %%
sources["CD4 trials"] = Path(cd4).expanduser() if cd4 else DATA / "cd4.csv"
trials = paper.claims.read_cd4(sources["CD4 trials"])
apart = fit_separately(trials, level=level)
joint = metalib.fit_outcomes(trials, level=level)
surrogate = metalib.fit_outcomes(trials, level=level, interval="small_sample")
assumed = paper.claims.cd4_across_correlations(trials, level)
fits |= {"CD4, separate": apart, "CD4, joint": joint}

# %% jupyter={"source_hidden": true}
names = {"aids": "Log hazard ratio of AIDS or death", "cd4": "Difference in CD4 change"}
joint_fits = {f"Joint, r = {number(r)}": fit for r, fit in assumed.items()} or {"Joint": joint}
if assumed:
    page.say(f"""
        The table of the {len(trials)} trials does not give those correlations. The paper says only
        that they run from {number(min(assumed))} to {number(max(assumed))}, with a mean of
        {number(paper.claims.CD4_CORRELATIONS["mean"])}. So @tab:cd4 gives every trial each of those
        values in turn, and 0. None of these is exactly the paper's joint fit.
    """)
if cd4:
    page.notes(paper.tables.notes_of(surrogate, {"Separate": apart}))
page.table(
    paper.tables.models_table({"Separate": apart} | joint_fits, names),
    "cd4",
    "CD4 trials: separate and joint fits, by restricted maximum likelihood.",
)
of_joint = pd.DataFrame([fit.tidy().estimate for fit in joint_fits.values()])
inflation = of_joint["tau2[aids]"] / apart["tau2[aids]"].estimate
inflates = conclude(
    (of_joint["rho[aids,cd4]"] == -1) & (inflation > 1),
    "**The joint fit puts $\\rho$ at −1 and raises the variance,** as the paper found.",
)
page.say(f"""
    {inflates} Its $\\tau^2$ for AIDS or death is {paper.tables.span(inflation, 1)} times the
    separate one. Its pooled log hazard ratio is {paper.tables.span(of_joint["mean[aids]"], 3)},
    against {number(apart["mean[aids]"].estimate, 3)} from that outcome alone.
""")

# %% jupyter={"source_hidden": true}
with_zero = " Unknown within-study correlations are taken as 0." if assumed else ""
page.figure(
    paper.figures.surrogate(surrogate, "aids", "cd4", names),
    "surrogate",
    f"""CD4 trials with their {confidence} intervals, and the true effect on AIDS or death predicted
    from the true effect on the CD4 count.{with_zero}""",
    alt="Each trial's effect on AIDS or death against its effect on the CD4 count, with a line.",
)
gain, gain_se = 30, 8
predicted = surrogate.predict_outcome("aids", {"cd4": gain}, se={"cd4": gain_se})
undecided = conclude(
    predicted.lower < 0 < predicted.upper, "That leaves open whether its drug helps at all."
)
page.say(f"""
    Suppose that a new trial finds a CD4 difference of {gain} (SE {gain_se}). Its predicted log
    hazard ratio is {with_interval(predicted)}, with a small-sample interval. {undecided} Take care
    when $\\rho$ is estimated at ±1. The fit then treats the marker as a perfect surrogate, and the
    band in @fig:surrogate rests on the uncertainty of the fit, with no estimated scatter about the
    line. The profile interval of $\\rho$ is {limits(joint["rho[aids,cd4]"])}.

    @fig:assumed shows what a much wider range of within-study correlations does to the pooled
    values.
""")
page.figure(
    plots.correlation_sensitivity(surrogate, names),
    "assumed",
    f"""CD4 trials: pooled values and {confidence} small-sample intervals when one within-study
    correlation is assumed.""",
    alt="Two curves, each with a band, of a pooled value against the assumed correlation.",
)

# %% [markdown]
# ## Bivariate meta-regression
#
# The paper's discussion extends the model with study-level covariates. A covariate $c_i$ gets a
# slope for each outcome, and $T$ becomes the spread that it leaves unexplained. Study $i$ then has
# the mean $X_i \beta$, where $\beta$ holds both intercepts and both slopes:
#
# $$X_i = \begin{pmatrix} 1 & c_i & 0 & 0 \\ 0 & 0 & 1 & c_i \end{pmatrix}, \qquad
#   \hat\beta = \left(\sum X_i^\top W_i X_i\right)^{-1} \sum X_i^\top W_i\, y_i.$$
#
# The weights are still $W_i = (S_i + T)^{-1}$, and $S_i$ now has $r_i s_{i1} s_{i2}$ off its
# diagonal. In the restricted likelihood, $\sum X_i^\top W_i X_i$ takes the place of $\sum W_i$. We
# ask whether the benefit of gum surgery changed with the year of publication.

# %% tags=["lesson"]
dated = gums.assign(since_1983=gums.year - 1983)
effects = dated[["depth_estimate", "attachment_estimate"]].to_numpy()[..., None]
errors = dated[["depth_se", "attachment_se", "corr_depth_attachment"]].to_numpy()
within = np.array([cov_matrix(*row) for row in errors])
X = np.array([[[1, c, 0, 0], [0, 0, 1, c]] for c in dated.since_1983])
Xt = X.transpose(0, 2, 1)


def regress(tau_1, tau_2, rho):
    W = np.linalg.inv(within + cov_matrix(tau_1, tau_2, rho))
    information = (Xt @ W @ X).sum(axis=0)
    beta = np.linalg.solve(information, (Xt @ W @ effects).sum(axis=0))
    e = effects - X @ beta
    score = np.log(np.linalg.det(W)).sum() - (e * (W @ e)).sum()
    score -= np.log(np.linalg.det(information))
    return score / 2, beta.ravel(), np.sqrt(np.diag(np.linalg.inv(information)))


allowed = [(0, None), (0, None), (-1, 1)]
spread = optimize.minimize(lambda p: -regress(*p)[0], [0.1, 0.1, 0], bounds=allowed).x
_, beta, se = regress(*spread)

by_year = partial(metalib.fit_outcomes, formula="since_1983", level=level, interval="small_sample")
regression = by_year(dated)
coefficients = regression.tidy().filter(like="coefficient", axis=0)
assert np.allclose(beta, coefficients.estimate, atol=1e-4)
assert np.allclose(se, coefficients.se, atol=1e-4)
print(f"Slopes in mm a year: depth {beta[1]:.4f}, attachment {beta[3]:.4f}")

# %% jupyter={"source_hidden": true}
fits["Gum surgery, by year"] = regression
slopes = {}
for outcome in regression.outcomes:
    alone = by_year(dated[["study", f"{outcome}_estimate", f"{outcome}_se", "since_1983"]])
    for label, fit in {"Joint": regression, "Separate": alone}.items():
        slopes[outcome.capitalize(), label] = fit[f"coefficient[{outcome},since_1983]"]
page.table(
    paper.tables.slopes_table(slopes, level),
    "slopes",
    "Gum surgery: the change in each difference, in mm, for each year of publication.",
    note="The intervals are small-sample intervals.",
)
slope_errors = pd.Series({key: slope.se for key, slope in slopes.items()}).unstack()
se_ratio = slope_errors.Joint / slope_errors.Separate
trend = regression.covariate_tests().p_small_sample["since_1983"]
no_trend = conclude(
    trend > 0.05, "There is no evidence of a trend, though five trials could miss a large one."
)
no_gain = conclude(se_ratio > 0.97, "Here the joint fit gains nothing.")
page.say(f"""
    The small-sample test of both slopes together gives p = {number(trend)}. {no_trend} The paper
    cites these trials' authors for the view that a joint regression is more efficient than two
    separate ones. {no_gain} Its standard errors are {paper.tables.span(se_ratio, 2)} times theirs
    (@tab:slopes). For sensitivity and specificity, `metalib.fit_accuracy` takes the same `formula`.
""")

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
    alt="For each scenario, with few studies and with fifty: the share of boundary estimates, the "
    "joint fit's excess variance, and its ratio of mean squared errors.",
)
boundary = measured("joint", "rho", "boundary").set_index(["name", "studies"]).value
biases = paper.tables.of_both_means(simulation, "joint", "bias")
is_unbiased = biases.value.abs() <= 4.5 * biases.sd / np.sqrt(biases.sets)
sparse = simulation[simulation.studies < simulation.studies.max()]
excess = paper.tables.by_boundary(sparse, "joint", "tau2", "bias")
excess -= paper.tables.by_boundary(sparse, "separate", "tau2", "bias")
common = conclude(boundary["(i)", 5] > 1 / 3, "**The boundary is common.**")
inflated = conclude(excess > 0, "**With few studies, the joint fit's variances are the larger.**")
not_only = conclude(
    excess.inside > 0,
    """The paper puts the excess down to the boundary, where the fit cannot push $\\rho$ further and
    enlarges $\\tau_1$ and $\\tau_2$ instead. Our simulation finds it off the boundary too.""",
)
unbiased = conclude(is_unbiased, "**The means show no bias** beyond Monte Carlo error.")
page.say(f"""
    {common} In scenario (i) the true correlation is 0, and with five studies it is estimated at ±1
    in {percent(boundary["(i)", 5], 0)} of fits; with fifty, in {percent(boundary["(i)", 50])}.
    Where noise swamps the real differences, as in (v), fifty studies leave
    {percent(boundary["(v)", 50], 0)} there (@fig:simulation).

    {inflated} With five or ten studies, the joint $\\tau^2$ less the separate one averages
    {number(excess.boundary, 3)} in the fits on the boundary, and {number(excess.inside, 3)} in the
    others. (A variance of 0 counts as the boundary here.) {not_only}

    {unbiased} Across all scenarios the largest bias of a joint mean is
    {number(biases.value.abs().max(), 3)}.
""")

# %% jupyter={"source_hidden": true}
coverage = {
    method: paper.tables.of_both_means(simulation, method, "coverage")
    for method in ("joint", "separate")
}
worst = coverage["joint"].loc[coverage["joint"].value.idxmin()]
covered, covered_apart = (paper.tables.by_boundary(sparse, m, "mean", "coverage") for m in coverage)
is_short = worst.value + 2 * worst.mcse < level
too_narrow = conclude(
    [is_short, covered.boundary < min(covered.inside, level)],
    "**But the intervals can be too narrow, above all on the boundary.**",
)
no_remedy = conclude(
    max(coverage["separate"].value.min(), covered_apart.boundary) < level - 0.03,
    "Separate analyses are no remedy.",
)
page.say(f"""
    {too_narrow} The joint fit's {confidence} intervals, formed from $t$ as in the paper, hold the
    truth as seldom as {percent(worst.value)} of the time (Monte Carlo standard error
    {number(100 * worst.mcse, 1)}), in scenario {worst["name"]} with {worst.studies} studies
    (@tab:means). With five or ten studies they hold it in {percent(covered.boundary)} of the fits
    on the boundary, and in {percent(covered.inside)} of the others. {no_remedy} They hold it in
    {percent(covered_apart.boundary)} of the data sets whose joint fit is on the boundary, and their
    lowest coverage is {percent(coverage["separate"].value.min())}.
""")

lacking = measured("joint", "rho", "boundary").missing
mse_ratio = paper.tables.ratio(simulation, "mean_2", "mse")
complete, incomplete = mse_ratio[~lacking].median(), mse_ratio[lacking].median()
either_ratio = pd.concat([paper.tables.ratio(simulation, "mean_1", "mse"), mse_ratio])
in_scenario_v = mse_ratio[measured("joint", "rho", "boundary").name == "(v)"]
gains = conclude(
    incomplete < complete < 1,
    """**The joint fit usually gains a little, and more when outcomes are missing.** The first
    outcome then tells the model about the studies that lack the second.""",
)
through_errors = conclude(
    in_scenario_v < complete,
    """Scenario (v) gains more than most with complete data. The correlated errors dominate there,
    so a precise result on one outcome reveals the error in the other.""",
)
can_lose = conclude(either_ratio.max() > 1, "The joint fit can also lose.")
page.say(f"""
    {gains} With complete data, the joint MSE for the second mean is typically {number(complete)}
    times the separate one. With half of that outcome missing it is typically {number(incomplete)}
    times. {through_errors} {can_lose} For either mean, the least favourable ratio is
    {number(either_ratio.max())}. @tab:interior repeats the comparison without the boundary fits.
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
    Scenario (viii′) has $\\tau^2$ = 0.25 and negligible within-study variances, which is what the
    paper's figures for (viii) appear to come from. We divide the variances by
    {1 / paper.scenarios.VIII_AS_PRINTED[0].variance_scale:.0f}, but the figures do not fix that
    factor.""",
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

# %%
hardest = [s for s in shown if (s.name, s.studies) == (worst["name"], worst.studies)]
eased = run(paper.scenarios.with_floor(hardest))
eased_coverage = statistic(eased, "joint", worst.term, "coverage").value.item()
if as_in_paper:
    floored = run(paper.scenarios.FLOORED_SCENARIOS)
    figures = paper.claims.with_and_without_floor(simulation, floored)

# %% jupyter={"source_hidden": true}
if as_in_paper:
    averages = figures.groupby("figure", sort=False).mean()
    gaps = averages[["ours", "floored"]].sub(averages.printed, axis=0).abs()
    coverages = figures.loc["coverage"]
    in_range = pd.concat(coverage.values()).value.between(0.93, 0.98).mean()
    falls_short = conclude(
        averages.ours["coverage"] < averages.printed["coverage"] - 2,
        "Our intervals cover less often than the paper's.",
    )
    is_the_cause = conclude(
        (gaps.floored < gaps.ours)[["coverage", "se_of_many"]],
        """**Studies with almost no variance can account for the shortfall.** When $\\hat\\tau^2$
        is near 0, one such study takes nearly all the weight, and the interval collapses around
        it.""",
    )
    not_the_design = conclude(
        (gaps.floored > gaps.ours)[["se_of_few", "zeros"]],
        """But the floor takes us further from the paper's other figures for few studies, so it is
        not the paper's design.""",
    )
    page.say(f"""
        ### Why the coverage differs from the paper's

        {falls_short} It puts coverage between 93% and 98% in most scenarios, and
        {percent(in_range, 0)} of our figures lie there. For five or ten studies in scenarios (i),
        (ii) and (ix) it prints {len(coverages)} coverages, of
        {paper.tables.span(coverages.printed, 0, "%")}. Ours are
        {paper.tables.span(coverages.ours, 0, "%")}, and lower in
        {(coverages.ours < coverages.printed).sum()} of the {len(coverages)}.

        The within-study variances are squares of normal draws, so some are almost 0. The paper drew
        them once, and does not print them. We tried a floor of
        {paper.scenarios.FLOORED_SCENARIOS[0].floor:g} under ours, chosen to match its standard
        errors with *fifty* studies. The same coverages are then
        {paper.tables.span(coverages.floored, 0, "%")} (@tab:floor). The lowest coverage of all,
        {percent(worst.value)}, becomes {percent(eased_coverage)}.

        {is_the_cause} {not_the_design} The ledger uses no floor. A figure that agrees
        only once we allow for the unprinted draw is counted as too loose to tell.
    """)
    page.table(
        paper.tables.floor_table(figures),
        "floor",
        """Averages of the paper's Table 4 over scenarios (i), (ii) and (ix), beside ours from
        synthetic data with and without a floor under the within-study variances.""",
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
few_cover, few_mse = (of_counts[small.studies, :, "mean_1", name] for name in ("coverage", "mse"))
biased = of_counts[large.studies, :, "mean_1", "bias"]
on_boundary = conclude(
    abs(inside / replications - 0.603) < 4 * np.sqrt(2 * 0.603 * 0.397 / 1000),
    ", so the paper's failures were very likely the boundary fits",
)
matters_more = conclude(
    abs(biased["normal, joint"] - biased["binomial, joint"])
    > max(abs(biased[f"{m}, joint"] - biased[f"{m}, separate"]) for m in ("normal", "binomial")),
    """In this setting, the choice between normal and binomial matters more than that between
    separate and joint.""",
)
page.say(f"""
    The paper's last simulation draws counts: {small.size} people with the disease and {small.size}
    without in each study, both mean logits at {small.logit_mean}, both $\\tau^2$ at
    {small.tau2:g}, and $\\rho$ at {number(small.rho, 1)}. With {small.studies} studies, the paper's
    joint binomial model converged in 603 of 1,000 data sets. **Ours converges in {ours:,} of
    {replications:,}.** In {inside:,} of them $\\rho$ lies strictly inside its range{on_boundary}.

    {matters_more} With {large.studies} studies, the joint normal model's interval for the mean
    logit sensitivity holds the truth {percent(covers["normal, joint"], 0)} of the time, and the
    joint binomial model's {percent(covers["binomial, joint"], 0)}. Separate binomial fits hold it
    {percent(covers["binomial, separate"], 0)} of the time (@tab:counts). With {small.studies}
    studies the two joint models hold it {percent(few_cover["normal, joint"], 0)} and
    {percent(few_cover["binomial, joint"], 0)} of the time. The normal model's MSE is then
    {number(few_mse["normal, joint"] / few_mse["binomial, joint"])} times the binomial model's.
""")
rows = four | {"binomial, joint, interior": "The same, ρ inside"}
page.table(
    paper.tables.performance_table(of_accuracy, rows, paper.tables.MEANS),
    "counts",
    "The mean logit sensitivity (first) and specificity (second) in synthetic counts, as in the "
    "paper's Table 5.",
    note=about_means,
)
spread_bias = of_counts[large.studies, :, "tau2_1", "bias"]
adds_bias = conclude(
    spread_bias["corrected binomial, joint"] < min(spread_bias["binomial, joint"], 0),
    "We do not recommend it. It pulls $\\tau^2$ down, towards the paper's figures.",
)
rows |= {"corrected binomial, joint": "Binomial, joint, ½ added"}
page.table(
    paper.tables.performance_table(of_accuracy, rows, paper.tables.SPREADS),
    "count-spreads",
    "The between-study variances and correlation in the same synthetic counts.",
    note=f"""The last row of each group adds one half to the cells of studies with a zero before
    fitting. {adds_bias}""",
)

# %% [markdown]
# ## The paper's numbers and ours

# %%
ledger = []
if as_in_paper:
    ledger = paper.claims.ledger(everything, of_accuracy, trials)
fits["Binomial, joint, small-sample"] = best
if not cd4:
    # The report does not use these, but programs that read its JSON may.
    fits |= paper.scenarios.stand_in_fits(seed, level)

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
# The intervals and regions for the test and for the CD4 trials are small-sample ones. Each is the
# wider of the model's own and that from a jackknife over the studies, enlarged to allow for their
# number. Rates are treated on the logit scale, and ratios on the log scale. The interval of $\rho$
# is from its profile likelihood. HSROC parameters are converted from the bivariate fit as Harbord
# and colleagues describe.
#
# - Chu H, Cole SR. Bivariate meta-analysis of sensitivity and specificity with sparse data: a
#   generalized linear mixed model approach. *J Clin Epidemiol* 2006;59:1331–2.
# - Harbord RM, Deeks JJ, Egger M, Whiting P, Sterne JAC. A unification of models for meta-analysis
#   of diagnostic accuracy studies. *Biostatistics* 2007;8:239–51.
# - Reitsma JB, Glas AS, Rutjes AWS, Scholten RJPM, Bossuyt PM, Zwinderman AH. Bivariate analysis of
#   sensitivity and specificity produces informative summary measures in diagnostic reviews.
#   *J Clin Epidemiol* 2005;58:982–90.

# %% jupyter={"source_hidden": true}
page.say(f"""
    - Riley RD, Abrams KR, Sutton AJ, Lambert PC, Thompson JR. Bivariate random-effects
      meta-analysis and the estimation of between-study correlation. *BMC Med Res Methodol*
      2007;7:3. The telomerase counts are from its Table 1, which credits Glas et al. (2003).
    - Daniels MJ, Hughes MD. Meta-analysis for the evaluation of potential surrogate markers.
      *Stat Med* 1997;16:1965–82. The CD4 estimates are as the R package metamisc 0.1.7 gives them.
      Its later versions reverse the sign of trial 116b's log hazard ratio, and then do not give
      Riley's results.
    - The trials of surgery for gum disease are those of Berkey et al. (1998), as the R package
      metadat gives them. They are not in Riley's paper.

    The paper drew one set of within-study variances for each size, and does not print it. We
    spread our data sets over {paper.scenarios.DRAWS} sets with its median, and the ledger counts
    apart what agrees only by the differences between them. The paper's joint binomial rows in
    Table 5 describe only the fits that converged, so we compare them with our fits that are off the
    boundary.
""")

# %% tags=["summary"] jupyter={"source_hidden": true}
subject = "The test" if data else "Telomerase, as a test for bladder cancer,"
page.say(f"""
    A *joint* meta-analysis pools two outcomes at once, such as a test's sensitivity and its
    specificity, and estimates how they are correlated across studies.

    - **{subject}** has {pooled}, across {best.studies} studies, with
      small-sample intervals. {paper.tables.observed_sentence(best)}
""")

# %% tags=["summary"] jupyter={"source_hidden": true}
not_perfect = conclude(
    boundary["(i)", 5] > 1 / 3, "**A correlation of ±1 is weak evidence of a perfect trade-off.**"
)
converges = conclude(ours >= 0.99 * replications, "**A fit to the counts need not fail at ±1.**")
price = conclude(
    [is_unbiased.all(), is_short],
    "**With normal outcomes the means stay unbiased, but their intervals can be too narrow.**",
)
by_design = conclude(
    eased_coverage > (worst.value + level) / 2,
    f"""That comes largely from a few synthetic studies with almost no variance: with a floor under
    the variances it was {percent(eased_coverage)}.""",
)
page.say(f"""
    - {not_perfect} With five synthetic studies and no true correlation, the estimate was ±1 in
      {percent(boundary["(i)", 5], 0)} of fits.
    - {price} In the worst scenario, the paper's kind of {confidence} interval held the truth
      {percent(worst.value)} of the time, where the paper reports 93% to 98% in most scenarios.
      {by_design}
    - {converges} The joint binomial model converged in {ours:,} of
      {replications:,} synthetic data sets, where the paper's did in 603 of 1,000. With
      {large.studies} studies its intervals held the truth {percent(covers["binomial, joint"], 0)}
      of the time, against {percent(covers["normal, joint"], 0)} for the normal approximation.
    - **The joint analysis's mean squared error** was typically {number(complete)} times that of
      separate ones with complete data, and {number(incomplete)} times for an outcome that half of
      the studies lacked. At worst it was {number(either_ratio.max())} times.
""")
if ledger:
    page.say(paper.tables.differences_sentence(ledger))
