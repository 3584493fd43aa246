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
# # Pooling proportions: count them, don't approximate them
#
# The usual way to pool sensitivities, prevalences or event rates pulls the answer towards 50%.
# This report shows why, by how much, and what to fit instead.
#
# - **Paper:** Hamza, van Houwelingen and Stijnen (2008), *Journal of Clinical Epidemiology*
# - **Example:** PET scans as a test for Alzheimer's disease

# %% tags=["parameters"]
data: str | None = None  # a table of your own; None for the bundled one
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
level: float = 0.95
replications: int = 1000
seed: int = 2008
quick: bool = False

# %%
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from scipy import optimize, stats
from scipy.special import comb, expit
from statsmodels.stats.meta_analysis import combine_effects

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
    limits,
    number,
    page,
    percent,
    plots,
    proportions_of,
    replications_for,
    review,
    statistic,
    without,
)
from metalib.notebook import hamza2008 as paper

plots.use_style()
check_seed(seed)
replications = replications_for(replications, quick)
source = Path(data).expanduser() if data else DATA / "pet.csv"
studies = metalib.read(source, sheet=sheet, columns=columns, encoding=encoding)
confidence = percent(level, None)
conclude = Conclusions(strict=data is None and level == 0.95 and replications >= 1000)

# %% [markdown]
# ## The question
#
# > **After this lesson you will be able to**
# >
# > - explain why the usual way of pooling pulls a proportion towards 50%;
# > - fit the binomial model, and say what its mean and its $\tau^2$ describe;
# > - choose between a confidence and a prediction interval, and report the result.
#
# Several studies each report how many of their participants had some event. What is the
# proportion in a typical study, and how much does it vary from one study to the next?
#
# Hamza, van Houwelingen and Stijnen compared two ways of answering. Their example was positron
# emission tomography (PET) as a test for Alzheimer's disease. Each row below is a study. Among its
# patients, `tp` had a positive scan and `fn` a negative one. Among its controls, `fp` had a
# positive scan and `tn` a negative one.

# %% tags=["lesson"]
pet = metalib.load("pet")
pet.set_index("study").astype(int)

# %% jupyter={"source_hidden": true}
if data or level != 0.95:
    page.say(f"""
        > The lesson is worked on these PET studies, with 95% intervals. The results for
        > {page.text(source.name)}, with {confidence} intervals, are under "The two models side by
        > side".
    """)

# %% [markdown]
# We follow one proportion, the *sensitivity*: the share of patients whose scan is positive. Study
# $i$ counts $x_i$ positive scans among $n_i$ patients.

# %% tags=["lesson"] alt="The nine observed sensitivities run from about 60% to 100%. Two studies found every patient."
x = pet.tp.to_numpy(int)
n = (pet.tp + pet.fn).to_numpy(int)

labels = [f"Study {pet.study[i]}: {x[i]} of {n[i]}" for i in pet.index]
axes = sns.scatterplot(x=100 * x / n, y=labels, size=n, sizes=(40, 250), legend=False)
axes.set(xlabel="Observed sensitivity (%)", title="Larger circles are larger studies")
plt.show()

# %% [markdown]
# Here is the way of pooling them that the paper recommends. By the end of the lesson you will have
# computed it yourself.

# %% tags=["lesson"]
fit = metalib.fit_proportions(pet, measure="sensitivity")
fit.tidy().loc[["proportion", "logit_mean", "tau2"]].round(2)

# %% [markdown]
# ## What the fit says
#
# Behind each count lies a true proportion $\pi_i$, which differs from study to study with the
# patients, the scanner and the reader. A proportion is trapped between 0 and 1, so we model its
# *logit*, the logarithm of the odds, which is free. We take the true logits to be normal, with a
# mean $\mu$ and a variance $\tau^2$:
#
# $$\theta_i = \log\frac{\pi_i}{1 - \pi_i} \sim N(\mu, \tau^2).$$
#
# In the fit, $\mu$ is `logit_mean` and $\tau^2$ is `tau2`. To see what they mean, draw many true
# logits from this distribution, and turn them back into proportions with `expit`, the inverse of
# the logit.

# %% tags=["lesson"] alt="A histogram of true sensitivities, piled up near 95% with a long tail towards 50%. The nine observed sensitivities lie among them."
mean, tau2 = fit["logit_mean"].estimate, fit["tau2"].estimate

rng = np.random.default_rng(seed)
true_rates = expit(rng.normal(mean, np.sqrt(tau2), size=20_000))

axes = sns.histplot(100 * true_rates, binwidth=2, binrange=(30, 100), stat="percent")
axes.axvline(100 * expit(mean), color="black", label="The median study, expit(μ)")
axes.plot(100 * x / n, np.full(len(x), 0.6), "o", color="C1", label="Observed")
axes.set(xlabel="Sensitivity (%)", ylabel="Synthetic studies (%)")
axes.legend()
plt.show()

# %% [markdown]
# So $\mu$, turned back into a proportion, describes the *median* study, and $\tau^2$ says how far
# other studies stray from it. A confidence interval is about the median alone. For the true
# sensitivity in a *new* study we need a prediction interval, which adds the spread between the $k$
# studies to the standard error (SE) of $\hat\mu$:
#
# $$\hat\mu \pm t_{k-2} \sqrt{\hat\tau^2 + \mathrm{SE}^2}.$$

# %% tags=["lesson"]
k = len(pet)
spread = np.sqrt(tau2 + fit["logit_mean"].se ** 2)
lower, upper = expit(stats.t.interval(0.95, df=k - 2, loc=mean, scale=spread))

assert np.allclose([lower, upper], [fit["prediction"].lower, fit["prediction"].upper])
print(f"A new study's true sensitivity may be from {lower:.1%} to {upper:.1%}.")

# %% [markdown]
# An `assert` stops the notebook if its claim is false. Here and below, it checks that our own
# arithmetic agrees with metalib's.

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# Ten studies measured telomerase as a test for bladder cancer. Pool their specificities with the
# binomial model. A hospital wants to know how low its own specificity might be: give the lower 95%
# limit that answers its question.
#
# *Hint:* fit it as we fitted `pet`, with another `measure`. A term has a `.lower` and an `.upper`.
# Put your result in `answer`, and run the check in the cell below it.

# %% tags=["exercise"]
marker = metalib.load("telomerase")
answer = None

# %% tags=["solution"]
mine = metalib.fit_proportions(metalib.load("telomerase"), measure="specificity")
answer = mine["prediction"].lower

# %% tags=["exercise"]
check_answer("next-study", answer)

# %% [markdown] tags=["solution"]
# The confidence interval describes the median study, and looks reassuring. The prediction interval
# adds the differences between studies, and says that the specificity in a new setting could be
# almost anything.

# %% [markdown]
# ## The usual way: pool the observed logits
#
# How do we get $\mu$ and $\tau^2$ from the counts? Usually by the **normal approximation**.
# It replaces each study's counts by an observed logit $y_i$ and a variance $s_i^2$, and then
# treats the study like any other estimate with a known standard error. One half is added to each
# cell, which keeps both finite when a cell is empty:
#
# $$y_i = \log\frac{x_i + 0.5}{n_i - x_i + 0.5},$$
#
# $$s_i^2 = \frac{1}{x_i + 0.5} + \frac{1}{n_i - x_i + 0.5}.$$

# %% tags=["lesson"]
y = np.log((x + 0.5) / (n - x + 0.5))
s2 = 1 / (x + 0.5) + 1 / (n - x + 0.5)

counts = [f"{x[i]}/{n[i]}" for i in range(k)]
pd.DataFrame([y, s2], index=["y", "s²"], columns=counts).round(2)

# %% [markdown]
# The pooled logit is a weighted average, in which both kinds of variance count. We let metalib
# estimate $\tau^2$, by DerSimonian and Laird's method.
#
# $$\hat\mu = \frac{\sum w_i y_i}{\sum w_i}, \qquad w_i = \frac{1}{s_i^2 + \hat\tau^2}.$$

# %% tags=["lesson"]
usual = metalib.fit_proportions(
    pet, measure="sensitivity", model="normal", method="DL", correct="all"
)
w = 1 / (s2 + usual["tau2"].estimate)
pooled = (w * y).sum() / w.sum()

assert np.isclose(pooled, usual["logit_mean"].estimate)
print(f"Pooled sensitivity {expit(pooled):.1%}, where we began with {expit(mean):.1%}")

# %% [markdown]
# Why the difference? Look at the weights.

# %% tags=["lesson"] alt="The nine studies' weights against their observed sensitivities. The two studies with perfect scores have the least weight."
share = 100 * w / w.sum()
axes = sns.scatterplot(x=100 * x / n, y=share, size=n, sizes=(40, 250), legend=False)
axes.set(xlabel="Observed sensitivity (%)", ylabel="Share of the weight (%)")
axes.set(ylim=(0, 20), title="Larger circles are larger studies")
plt.show()

# %% jupyter={"source_hidden": true}
by_result, by_size = (stats.spearmanr(w, other).statistic for other in (x / n, n))
follows = conclude(
    -by_result > max(by_size, 0.8),
    "These follow its *result* more closely: the better a study did, the less it tends to count.",
)
page.say(f"""
    A weight should reflect a study's size. {follows} The two perfect studies, whose circles
    overlap, have {percent(n[x == n].sum() / n.sum(), 0)} of the patients, and
    {percent(w[x == n].sum() / w.sum(), 0)} of the weight.
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: the lucky study
#
# Two studies each test 25 patients. One detects 24 and the other 21. In the normal approximation,
# with one half added to each cell and $\tau^2 = 0$, how many times as much weight does the second
# get as the first?
#
# *Hint:* the variance of a logit is one over each cell, added up.

# %% tags=["exercise"]
answer = None

# %% tags=["solution"]
lucky = 1 / 24.5 + 1 / 1.5
unlucky = 1 / 21.5 + 1 / 4.5
answer = (1 / unlucky) / (1 / lucky)

# %% tags=["exercise"]
check_answer("lucky-study", answer)

# %% [markdown] tags=["solution"]
# Had the truth been 90%, the two would be equally far from it. Yet the one that fell short has much
# more say. That happens in every such pair, so the pooled value is dragged towards 50%.

# %% [markdown] tags=["optional"]
# #### Optional: DerSimonian and Laird's estimate by hand
#
# Their method asks how much more the $y_i$ scatter than their variances can explain. Take the
# weights $u_i = 1 / s_i^2$ and the weighted mean $\bar y$. Without
# real differences, the scatter $Q$ would be about $k - 1$. The excess, rescaled, is $\hat\tau^2$:
#
# $$Q = \sum u_i (y_i - \bar y)^2, \qquad
#   \hat\tau^2 = \frac{Q - (k - 1)}{\sum u_i - \sum u_i^2 / \sum u_i}.$$
#
# statsmodels does the same in one call. Either way, a negative result is to be read as 0.

# %% tags=["lesson", "optional"]
u = 1 / s2
q = (u * (y - np.average(y, weights=u)) ** 2).sum()
tau2_dl = (q - (k - 1)) / (u.sum() - (u**2).sum() / u.sum())

assert np.isclose(tau2_dl, usual["tau2"].estimate)
assert np.isclose(tau2_dl, combine_effects(y, s2, method_re="dl").tau2)
print(f"Q = {q:.1f} where {k - 1} is expected, so τ² = {tau2_dl:.2f}")

# %% [markdown]
# ## Why the approximation is biased
#
# The observed logit and its weight come from the same count. When the true proportion is high, a
# study that is lucky gets a high logit *and* a large variance, so it is given less say than a
# study that is unlucky. The errors no longer cancel.
#
# Real studies cannot prove this, since we do not know their truth. Synthetic ones can. Let every
# study have 25 patients and a true sensitivity of exactly 90%, so that $\tau^2 = 0$, and pool them
# as above. Each row of `events` is one meta-analysis.


# %% tags=["lesson"] alt="Three bell-shaped curves of pooled sensitivities. With more studies they narrow, but around a value near 87%, not the true 90%."
def pool_synthetic(k, size=25, truth=0.9):
    events = rng.binomial(size, truth, size=(2000, k))
    y = np.log((events + 0.5) / (size - events + 0.5))
    s2 = 1 / (events + 0.5) + 1 / (size - events + 0.5)
    return 100 * expit(np.average(y, weights=1 / s2, axis=1))


results = pd.DataFrame({f"{k} studies": pool_synthetic(k) for k in (5, 20, 80)})
axes = sns.kdeplot(results, fill=True, common_norm=False)
axes.axvline(90, color="black", linestyle=":")
axes.set(xlabel="Pooled sensitivity (%) in synthetic studies; the truth is dotted")
plt.show()

# %% [markdown]
# More studies do not help. They only narrow the results around the wrong value. The figure below
# finds that value exactly, by listing every count that a study could give.

# %% jupyter={"source_hidden": true}
size, rate = 25, 0.9
narrower = results.std().is_monotonic_decreasing
conclude.check(narrower and results.mean().max() < 88, "More studies do not help.")
endless = [expit(paper.figures.weighted_logit(people, rate)) for people in (size, 100, 500)]
page.figure(
    paper.figures.why_biased(size, rate),
    "why",
    f"""The bias, from exact binomial probabilities. **A:** what a study of {size} people may
    observe when the truth is {percent(rate, 0)}. The area of a circle is the chance of that
    count. **B:** the error left after pooling endlessly many studies of size $n$ that share one
    true proportion, with one half added to each cell.""",
    alt="Left: a study's weight falls as its observed logit rises, so the pooled logit lies below "
    "the truth. Right: the bias is negative, and largest for small studies and high proportions.",
    cover=True,
)
page.say(f"""
    In @fig:why, studies of {size} people with a true proportion of {percent(rate, 0)} pool to
    {percent(endless[0])}. Studies of 100 people pool to {percent(endless[1])}, and those of 500 to
    {percent(endless[2])}. Below 50% the picture is mirrored: rare events are overestimated.
""")

# %% [markdown] tags=["exercise"]
# #### Try it: more studies, or larger ones?
#
# Which slider removes the approximation's error? And what happens at 50%?

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.pooling_bias,
    """Synthetic studies that share one true proportion (dotted). Their counts are spread exactly as
    chance would spread them in the long run. A circle grows with the number of studies that gave
    its count.""",
    alt="Studies with high proportions get little weight, so the approximation pools too low.",
    truth=Slider("True proportion (%)", 5, 95, 1, 90, stops=[10, 50, 90]),
    size=Slider("People in each study", 10, 200, 5, 20, stops=[20, 60, 200]),
    studies=Slider("Studies", 10, 200, 5, 40, stops=[40, 200]),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: ten times the evidence
#
# Pretend that each PET study had been run ten times with the same result. What pooled sensitivity
# does the normal approximation give now? Compare it, and its interval, with the binomial model's.
#
# *Hint:* fit `repeated` as we fitted `usual`, or with just `measure` and `model="normal"`. The term
# is `proportion`, and a term has an `.estimate`.

# %% tags=["exercise"]
repeated = pd.concat([metalib.load("pet")] * 10).assign(study=range(90))
answer = None

# %% tags=["solution"]
repeated = pd.concat([metalib.load("pet")] * 10).assign(study=range(90))
mine = metalib.fit_proportions(repeated, measure="sensitivity", model="normal")
answer = mine["proportion"].estimate

# %% tags=["exercise"]
check_answer("more-studies", answer)

# %% [markdown] tags=["solution"]
# The estimate hardly moves, while its interval narrows until it excludes the binomial model's
# value. The bias arises inside each study, so it takes larger studies to reduce it.

# %% [markdown] tags=["optional"]
# #### Optional: is the added half to blame?
#
# The half is an arbitrary choice, so it is tempting to choose another number.

# %% [markdown] tags=["exercise", "optional"]
# #### Exercise: a smaller correction
#
# A colleague blames the bias on the half that is added to empty cells, and proposes 0.01 instead.
# Pool the PET sensitivities that way by the normal approximation, and give the proportion. Did it
# help?
#
# *Hint:* the option is called `correction`. The term is `proportion`, and a term has an
# `.estimate`.

# %% tags=["exercise", "optional"]
scans = metalib.load("pet")
mine = metalib.fit_proportions(scans, measure="sensitivity", model="normal")
answer = None

# %% tags=["solution", "optional"]
scans = metalib.load("pet")
mine = metalib.fit_proportions(
    scans,
    measure="sensitivity",
    model="normal",
    correction=0.01,
)
answer = mine["proportion"].estimate

# %% tags=["exercise", "optional"]
check_answer("smaller-correction", answer)

# %% [markdown] tags=["solution", "optional"]
# It is further from the binomial model's estimate than before. A smaller constant gives a perfect
# study a huge variance, which all but drops the best results from the analysis.

# %% [markdown]
# ## The binomial model: keep the counts
#
# The cure is to do without the estimated variances. Take the study that found all of its 19
# patients. If we knew its true logit $\theta$, the chance of that count would be binomial: the
# rising curve below. We do not know $\theta$, but the bell-shaped curve says how likely each value
# is. Multiply the two, and the shaded area is the overall chance of 19 out of 19.

# %% tags=["lesson"] alt="A rising S-shaped curve for the chance of 19 out of 19, a bell-shaped curve for the true logits, and their product, a small shaded bump between them."
theta = np.linspace(-2, 8, 500)
chance = stats.binom.pmf(19, 19, expit(theta))
density = stats.norm.pdf(theta, mean, np.sqrt(tau2))
area = np.trapezoid(chance * density, theta)

axes = sns.lineplot(x=theta, y=chance, label="Chance of 19 out of 19")
sns.lineplot(x=theta, y=density, linestyle="--", label="Density of the true logits")
axes.fill_between(theta, chance * density, color="grey", label="Their product")
axes.set(xlabel="The study's true logit θ", ylabel="Chance, or density")
axes.legend()
plt.show()

# %% [markdown]
# That area is the study's *likelihood*: its binomial chance, averaged over the true logits. It
# needs no added half. To compute it, write $\theta = \mu + \tau z$, and average over a grid of
# values $z_m$, with weights $a_m$ that follow the standard normal curve and add up to 1:
#
# $$L_i(\mu, \tau) \approx \sum_m a_m \operatorname{Bin}(x_i \mid n_i,
#   \operatorname{expit}(\mu + \tau z_m)).$$

# %% tags=["lesson"]
z = np.linspace(-7, 7, 141)
a = stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def likelihood(x, n, mu, tau):
    return (a * stats.binom.pmf(x, n, expit(mu + tau * z))).sum()


assert np.isclose(likelihood(19, 19, mean, np.sqrt(tau2)), area)
print(f"The chance of 19 out of 19 is {area:.3f}")

# %% [markdown]
# The studies are independent, so their likelihoods multiply and their logarithms add:
#
# $$\ell(\mu, \tau) = \sum_i \log L_i(\mu, \tau).$$
#
# The estimates are the $\mu$ and $\tau$ that make $\ell$ largest. SciPy only minimises, so we hand
# it $-\ell$. That is the whole model: no constant is added, and no variance is estimated from a
# single count.


# %% tags=["lesson"]
def log_likelihood(mu, tau):
    return sum(np.log(likelihood(x[i], n[i], mu, tau)) for i in range(k))


peak = optimize.minimize(lambda guess: -log_likelihood(*guess), x0=[1, 1])
mu, tau = peak.x

assert np.allclose([mu, tau**2], [mean, tau2], atol=0.001)
print(f"μ = {mu:.4f} and τ² = {tau**2:.4f}: a median sensitivity of {expit(mu):.1%}")

# %% [markdown] tags=["optional"]
# #### Optional: quadrature, and shrinkage
#
# *Gauss–Hermite quadrature* is a cleverer grid. It chooses the points $z_m$, its *nodes*, and their
# weights so that far fewer will do. The formula stays the same.

# %% tags=["lesson", "optional"]
nodes, weights = np.polynomial.hermite_e.hermegauss(30)
at_nodes = stats.binom.pmf(19, 19, expit(mu + tau * nodes))
by_quadrature = np.average(at_nodes, weights=weights)

assert np.isclose(by_quadrature, area, atol=1e-4)
print(f"{len(nodes)} nodes give {by_quadrature:.4f}, and the area is {area:.4f}")

# %% [markdown] tags=["exercise", "optional"]
# #### Exercise: how good is a perfect study?
#
# A study finds 19 patients out of 19. Its true sensitivity is surely not 100%, but what is it? Each
# node stands for one possible true rate. Complete the function, which averages those rates. It
# weights each by the node's weight *times* the chance of the study's count at that rate.
#
# *Hint:* both missing steps are in `likelihood` above.

# %% tags=["exercise", "optional"]
nodes, weights = np.polynomial.hermite_e.hermegauss(60)


def true_rate(x, n, mu, tau):
    rates = ...  # the true proportion at each of the nodes
    chances = ...  # the binomial chance of x out of n at each of those rates
    return np.average(rates, weights=weights * chances)


answer = true_rate

# %% tags=["solution", "optional"]
nodes, weights = np.polynomial.hermite_e.hermegauss(60)


def true_rate(x, n, mu, tau):
    rates = expit(mu + tau * nodes)
    chances = stats.binom.pmf(x, n, rates)
    return np.average(rates, weights=weights * chances)


answer = true_rate

# %% tags=["exercise", "optional"]
check_answer("true-rate", answer)

# %% [markdown] tags=["solution", "optional"]
# Try `true_rate(19, 19, mu, tau)`, and then 3 out of 3. Each result lies between the study's own
# rate and the pooled one, and the smaller study is pulled further. This is called *shrinkage*.

# %% [markdown]
# ## An interval from the profile likelihood
#
# How sure are we of $\mu$? Try a value, refit $\tau$, and see how far the log-likelihood has fallen
# from its peak. Twice that fall is called $D$. The *profile* interval holds every value at which
# $D$ stays below 3.84, the 95% point of the $\chi^2_1$ distribution.
#
# $$D(\mu) = 2\left[\ell(\hat\mu, \hat\tau) - \max_{\tau} \ell(\mu, \tau)\right].$$
#
# The familiar *Wald* interval, the estimate plus and minus 1.96 standard errors, takes $D$ to be a
# parabola.

# %% tags=["lesson"] alt="The profile curve and the Wald parabola share their lowest point. The profile rises more slowly on the right, so its interval reaches further up."
tried = np.linspace(1, 3.8, 29)
_, se, *ends = fit["logit_mean"]

axes = sns.lineplot(x=tried, y=fit.profile("logit_mean", tried).to_numpy(), label="Profile")
sns.lineplot(x=tried, y=((tried - mean) / se) ** 2, linestyle="--", label="Wald's parabola")
axes.hlines(3.84, *ends, color="black", linestyle=":", label="Profile interval")
axes.set(xlabel="Mean logit sensitivity μ", ylabel="D(μ)", ylim=(0, 8))
axes.legend()
plt.show()

# %% jupyter={"source_hidden": true}
lopsided = conclude(
    ends[1] - mean > 1.2 * (mean - ends[0]),
    "The curve is lopsided: the studies rule out a low mean logit more firmly than a high one.",
)
widened = fit.with_interval("small_sample")
careful, new_study = widened["proportion"], widened["prediction"]
page.say(f"""
    {lopsided} Turned back into sensitivities, the profile interval runs from
    {percent(expit(ends[0]))} to {percent(expit(ends[1]))}. With so few studies even that tends to
    be a little too narrow, as part two will show. With `interval="small_sample"` it runs from
    {percent(careful.lower)} to {percent(careful.upper)}, and that is the one to report here. The
    rule is metalib's own, and the manual gives its measured coverage. It also widens the prediction
    interval, which becomes {percent(new_study.lower)} to {percent(new_study.upper)}.

    $\\tau^2$ has a profile interval too, here {limits(fit["tau2"])}. Read it before you conclude
    that studies agree, even if the estimate is 0.
""")

# %% [markdown] tags=["optional"]
# #### Optional: the profile interval by hand
#
# We search on each side of the estimate for the point where $D$ reaches its limit. Swap the roles
# of $\mu$ and $\tau$, and the same recipe gives an interval for $\tau^2$, even when that is
# estimated at 0.


# %% tags=["lesson", "optional"]
def fall(mu):
    refit = optimize.minimize_scalar(lambda t: -log_likelihood(mu, t), bounds=(0, 5))
    return 2 * (refit.fun - peak.fun)  # each .fun is minus a log-likelihood


limit = stats.chi2.ppf(0.95, df=1)
by_hand = [optimize.brentq(lambda m: fall(m) - limit, mu, far) for far in (mu - 3, mu + 3)]

assert np.allclose(by_hand, ends, atol=0.01)
print(f"The median sensitivity is from {expit(by_hand[0]):.1%} to {expit(by_hand[1]):.1%}.")

# %% [markdown]
# ## The two models side by side
#
# From here on metalib does the fitting. We fit both models to each proportion in the table, which
# for a test means the specificity too: the share of controls whose result is negative. Like the
# paper, we now estimate the approximation's $\tau^2$ by restricted maximum likelihood (REML), or by
# maximum likelihood (ML) where we want a profile.


# %%
# Fits what the figures below show. You need not follow this cell.
def both_models(table, method, interval):
    pool = partial(metalib.fit_proportions, table, level=level, interval=interval)
    normal = pool(model="normal", method=method, correct="all")
    return {"binomial": pool(), "normal": normal}


sides = proportions_of(studies)  # a table of events and totals for each proportion
wald = {name: both_models(table, "REML", "wald") for name, table in sides.items()}
profile = {name: both_models(table, "ML", "profile") for name, table in sides.items()}

exact = {name: models["binomial"] for name, models in profile.items()}
modelled = [name for name in exact if exact[name].modelled]
reported = {name: paper.tables.to_report(exact[name]) for name in exact}

# %% jupyter={"source_hidden": true}
pooled_sentences = {
    name: review.proportions.pooled_sentence(reported[name], name) for name in exact
}
page.say(" ".join(review.proportions.studies_sentence(exact[name], name) for name in exact))
# The warning about few studies is already heeded in `reported`.
notes = without(paper.tables.notes_of(profile, wald), "small_sample")
review.sections.reading(studies, notes, own=bool(data))
for measure, binomial in exact.items():
    key = """Squares grow with the study's weight, and open circles are the binomial model's
        shrunken estimates, which pull each study towards the others. Diamonds are pooled estimates,
        with the interval reported below for the binomial model and Wald's for the approximation.
        The pale bar is the prediction interval."""
    if not binomial.modelled:
        key = "The first diamond takes all participants as one sample, and its interval is exact."
    page.figure(
        plots.proportions_forest(
            {"binomial": reported[measure], "normal": wald[measure]["normal"]}, measure
        ),
        f"forest-{measure}",
        f"{measure.capitalize()} in each study, with exact {confidence} intervals. {key}",
        alt=f"Forest plot of the {measure}. {pooled_sentences[measure]}",
    )
page.say(" ".join(paper.tables.contrast_sentence(wald[measure], measure) for measure in modelled))
sentences = " ".join(pooled_sentences.values())
methods = review.proportions.methods_sentence(reported)
page.say(f"> **How to report it.** {sentences}\n>\n> *Methods.* {methods}")

# %% tags=["review"] jupyter={"source_hidden": true}
first = next(iter(sides))
review.covariates_section(sides[first], wald[first]["binomial"], covariate, formula)

# %% [markdown]
# ## Recap
#
# - The true logits vary between studies. Their mean $\mu$ gives the median study's proportion, and
#   $\tau^2$ their spread.
# - The normal approximation takes a study's weight from the same count as its result, which pulls
#   the pooled proportion towards 50%. Larger studies reduce that bias, and more studies do not.
# - The binomial model works with the counts themselves, and needs no added half.
# - A confidence interval is about the median study, and a prediction interval about a new one.
# - Report a profile interval, and widen it when the studies are few.

# %% tags=["exercise", "questions"] jupyter={"source_hidden": true}
ask(paper.exercises.QUESTIONS)

# %% [markdown]
# ## Part two: checking the paper
#
# The lesson ends here, and you can stop. The rest repeats the paper's example and its simulation,
# and sets the results that it prints, in its tables and its text, beside ours. The paper writes
# $\eta$ for our $\mu$, $N$ for $k$, $m_i$ for $n_i$ and $\hat\sigma_i^2$ for $s_i^2$. It calls the
# binomial model the *exact* method.
#
# ### The example in full

# %% jupyter={"source_hidden": true}
as_in_paper = "" if data else ", as in the paper's Table 3"
page.table(
    paper.tables.estimates_table(wald, profile),
    "estimates",
    f"Pooled estimates with {confidence} intervals{as_in_paper}.",
    note="""The approximation adds one half to the cells of every study; its estimates and Wald
    intervals are by restricted maximum likelihood (REML), and its profile intervals by maximum
    likelihood (ML). Wald intervals for $\\tau^2$ are taken on the log scale, and its standard
    error is from the observed information.""",
)

# %% jupyter={"source_hidden": true}
if modelled:
    page.figure(
        paper.figures.profile_likelihoods({measure: profile[measure] for measure in modelled}),
        "profiles",
        f"""Profile likelihoods, all by ML. Dots mark the {confidence} limits. The axis of
        $\\tau^2$ has a square-root scale; where a curve is still under the dotted line at 0, the
        interval starts at 0.""",
        alt="Curves of the likelihood-ratio statistic against the mean logit and against the "
        "between-study variance, for both models. The variance curves have long right tails.",
    )
    page.say(
        " ".join(paper.tables.at_zero_sentence(profile[measure], measure) for measure in modelled)
    )

# %% [markdown]
# The approximation also comes in several variants, and the analyst has to choose among them. The
# binomial model has no such choices to make.

# %%
variants = {
    "Binomial model": {"interval": "wald"},
    "Normal, REML, ½ to all studies": {"model": "normal", "correct": "all"},
    "Normal, ML, ½ to all studies": {"model": "normal", "method": "ML", "correct": "all"},
    "Normal, DL, ½ to all studies": {"model": "normal", "method": "DL", "correct": "all"},
    "Normal, REML, ½ where a cell is 0": {"model": "normal"},
    "Normal, REML, 0.1 where a cell is 0": {"model": "normal", "correction": 0.1},
}
fit_variant = partial(metalib.fit_proportions, level=level, interval="wald")
by_variant = {
    measure: {name: fit_variant(table, **options) for name, options in variants.items()}
    for measure, table in sides.items()
}

# %% jupyter={"source_hidden": true}
page.table(
    paper.tables.methods_table(by_variant),
    "variants",
    f"The same studies under other estimators and corrections, with {confidence} Wald intervals.",
    note="DL: DerSimonian and Laird's moment estimator.",
)

# %% [markdown]
# ### How many quadrature nodes are enough?
#
# The lesson used the same grid for every study. metalib moves its points, the *nodes*, to where
# each study's likelihood is concentrated, so that far fewer will do. It adds nodes until the
# estimates stop moving. A single such node is the Laplace approximation.

# %%
by_nodes = {
    name: {count: fit_variant(table, nodes=count) for count in range(1, 21)}
    for name, table in sides.items()
    if wald[name]["binomial"].modelled
}

# %% jupyter={"source_hidden": true}
if modelled:
    page.figure(
        paper.figures.estimates_by_nodes(by_nodes, exact),
        "nodes",
        "The binomial model on a fixed number of nodes. Dotted lines are the final values.",
        alt="The mean logit, its standard error and the between-study variance against the number "
        "of quadrature nodes, each approaching its final value.",
    )
    page.say(" ".join(paper.tables.nodes_sentence(by_nodes[m], exact[m], m) for m in modelled))

# %% [markdown]
# ### Covariates
#
# The paper remarks that the same model can adjust for covariates. Each study's mean logit then
# depends on its covariate $c_i$, and $\tau^2$ is the variance that is left:
#
# $$\theta_i \sim N(\mu + \beta c_i, \tau^2).$$
#
# The PET table has just one candidate, the number of patients. Do the smaller studies report better
# sensitivities? We count size in doublings from 25 patients, and give each study its own mean in
# the lesson's `likelihood`.

# %% tags=["lesson"]
doublings = np.log2(n / 25)


def with_covariate(mu, beta, tau):
    return sum(np.log(likelihood(x[i], n[i], mu + beta * doublings[i], tau)) for i in range(k))


sloped = optimize.minimize(lambda guess: -with_covariate(*guess), x0=[1, 0, 1])
by_size = metalib.fit_proportions(
    pet.assign(doublings=doublings), measure="sensitivity", formula="doublings"
).with_interval("small_sample")

terms = by_size.tidy().loc[["coefficient[Intercept]", "coefficient[doublings]", "tau2"]]
assert np.allclose(terms.estimate, [*sloped.x[:2], sloped.x[2] ** 2], atol=0.001)
terms.round(2)

# %% jupyter={"source_hidden": true}
beta = by_size["coefficient[doublings]"]
at_25, at_50 = expit(sloped.x[0] + sloped.x[1] * np.array([0, 1]))
open_question = conclude(
    beta.lower < 0 < beta.upper, f"So these {k} studies neither show such a trend nor rule it out."
)
page.say(f"""
    The fitted sensitivity is {percent(at_25, 0)} in a study of 25 patients, and {percent(at_50, 0)}
    in one of 50. But the 95% small-sample interval of the slope $\\beta$ is {limits(beta)} logits
    for each doubling. {open_question}
""")

# %% [markdown]
# ## Which model finds the truth? A simulation
#
# The lesson simulated one simple case. The paper's simulation lets the studies differ in size and
# truth, and fits both models. The *bias* is the average error. Any such average is itself
# uncertain, because only so many data sets were drawn; that is its *Monte Carlo* error.

# %%
scenarios, skewed_scenarios = paper.scenarios.PAPER_SCENARIOS, paper.scenarios.SKEWED_SCENARIOS
everything = metalib.simulate(
    scenarios + skewed_scenarios, replications=replications, seed=seed, level=level
)
simulation = everything.query("skew == 1")

# %% jupyter={"source_hidden": true}
measured = partial(statistic, simulation)
failed, analyses = paper.tables.failed_fits(simulation)
design = {name: sorted(set(values)) for name, values in simulation.items()}
page.say(f"""
    The paper's {len(scenarios)} scenarios cross the number of studies
    ({joined(map(str, design["studies"]))}), the true median proportion
    ({joined(percent(expit(mean), 0) for mean in design["logit_mean"])}), $\\tau^2$
    ({joined(map(str, design["tau2"]))}) and the median size of a study
    ({joined(map(str, design["size"]))}). We drew {replications:,} synthetic meta-analyses from
    each and gave them to both models. Of these {analyses:,} analyses, {failed or "none"} failed to
    converge{", and are left out below" if failed else ""}.
""")

# %% [markdown]
# ### The mean

# %% jupyter={"source_hidden": true}
bars = f"""{replications:,} synthetic data sets per point; vertical bars are 95% Monte Carlo
    intervals, often hidden by the marker."""
page.figure(
    paper.figures.bias_and_error(simulation, "logit_mean"),
    "mean",
    f"""Bias and mean squared error (MSE) of the mean logit, as in the paper's Figure 1. The MSE is
    on a log scale, and multiplied so that it stays level for an unbiased estimator. {bars}""",
    alt="The binomial model's bias is near zero in every scenario. The approximation's is "
    "negative, largest for small studies and high proportions, however many studies there are.",
)
rough_bias, exact_bias = (measured(model, "logit_mean", "bias") for model in ("normal", "binomial"))
worst, mildest = rough_bias.loc[rough_bias.value.idxmin()], rough_bias.query("logit_mean < 0.5")
rough_mse, exact_mse = (measured(model, "logit_mean", "mse") for model in ("normal", "binomial"))
mse_ratio = rough_mse.value / exact_mse.value
by_people = rough_bias.groupby("size").value.mean()
by_studies = rough_bias.groupby("studies").value.mean()
conclude.check(rough_bias.value < 4 * rough_bias.mcse, "The approximation is biased towards 50%.")
pattern = conclude(
    abs(by_people.iloc[-1]) < abs(by_people.iloc[0]) / 2
    and by_studies.max() < 0.8 * by_studies.min(),
    "Larger studies reduce the bias, and more studies do not.",
)
page.say(f"""
    The binomial model's bias never exceeds {number(exact_bias.value.abs().max())} on the logit
    scale (@fig:mean). The approximation's reaches {number(worst.value)}, which turns a true
    {percent(expit(worst.logit_mean))} into {percent(expit(worst.logit_mean + worst.value))}.
    {pattern} Where the truth is {percent(expit(mildest.logit_mean.max()), 0)}, that bias is never
    more than {number(mildest.value.abs().max())}. The approximation's MSE is from
    {number(mse_ratio.min())} to {number(mse_ratio.max(), 1)} times the binomial model's, and is the
    smaller in {(mse_ratio < 1).sum()} of the {len(scenarios)} scenarios.
""")
hardest = paper.claims.hardest_scenarios(simulation)
in_logits, relative = -hardest.value, -hardest.value / hardest.logit_mean
as_logits = conclude(
    abs(in_logits.min() - 0.35) < 0.025 + 4 * hardest.mcse.max(),
    "So the paper's figure fits a bias of 0.35 *logits*, and not one of 35%.",
)
page.say(f"""
    The paper's text says that with small studies and a truth of 93%, the mean logit is too low "by
    about 35% or more". In those scenarios we find it too low by {percent(relative.min(), 0)} to
    {percent(relative.max(), 0)} of its true value, which is {number(in_logits.min())} to
    {number(in_logits.max())} on the logit scale. {as_logits}
""")

# %% [markdown]
# ### The between-study variance

# %% jupyter={"source_hidden": true}
page.figure(
    paper.figures.bias_and_error(simulation, "tau2"),
    "variance",
    f"Bias and scaled MSE of $\\tau^2$, as in the paper's Figure 2. {bars}",
    alt="With small studies the approximation underestimates the between-study variance however "
    "many there are. The binomial model's bias shrinks towards zero as studies are added.",
)
share_lost = {
    method: measured(method, "tau2", "bias").eval("lost = -value / tau2")
    for method in ("normal", "binomial")
}
fewest, most = design["studies"][0], design["studies"][-1]
lost = {method: each.groupby("studies").lost.max() for method, each in share_lost.items()}
both_low = conclude(
    all(each.lost.mean() > 0 for each in share_lost.values()),
    "Both models tend to underestimate $\\tau^2$, for different reasons",
    otherwise="The two models estimate $\\tau^2$ differently",
)
large_and_few = {
    method: each.query("studies == @fewest and size > 100").lost.mean()
    for method, each in share_lost.items()
}
not_always = conclude(
    abs(large_and_few["normal"]) < large_and_few["binomial"],
    """The paper says that the binomial model always has the smaller bias in $\\tau^2$, but we do
    not find that.""",
)
squared = {method: measured(method, "tau2", "mse").value for method in share_lost}
page.say(f"""
    {both_low} (@fig:variance). Maximum likelihood runs low when studies are few: the binomial model
    misses up to {percent(lost["binomial"][fewest], 0)} of $\\tau^2$ with {fewest} studies, and at
    most {percent(lost["binomial"][most], 0)} with {most}. The approximation mistakes real
    differences between small studies for noise, and still misses up to
    {percent(lost["normal"][most], 0)} with {most}.

    {not_always} With {fewest} large studies it misses {percent(large_and_few["binomial"], 0)} of
    $\\tau^2$ on average, and the approximation, which is fitted by REML,
    {percent(large_and_few["normal"], 0)}. The approximation also has the smaller MSE in
    {(squared["normal"] < squared["binomial"]).sum()} of the {len(scenarios)} scenarios.
""")

# %% [markdown]
# ### Do the intervals keep their promise?
#
# A 95% interval should hold the true value in 95% of data sets. The share in which it really does
# is its *coverage*.

# %% jupyter={"source_hidden": true}
page.figure(
    paper.figures.coverage(simulation, level),
    "coverage",
    f"How often {confidence} profile intervals hold the true value. {bars}",
    alt="The binomial model's coverage stays near the nominal level. The approximation's falls as "
    "studies are added, and collapses for small studies with high proportions.",
)
covers = {
    (method, interval): measured(method, "logit_mean", interval)
    for method in ("normal", "binomial")
    for interval in ("wald", "profile")
}
exact_cover, rough_cover = covers["binomial", "profile"].value, covers["normal", "profile"].value
with_few = {key: each.groupby("studies").value.mean()[fewest] for key, each in covers.items()}
lowest = covers["normal", "profile"].loc[rough_cover.idxmin()]
still_short = conclude(
    with_few["binomial", "wald"] < with_few["binomial", "profile"] < level - 0.01,
    f"The profile is the better of the two, and still falls short of {confidence}.",
)
page.say(f"""
    The binomial model's profile interval holds the true mean in {percent(exact_cover.min())} to
    {percent(exact_cover.max())} of data sets, depending on the scenario. The approximation's
    runs from {percent(rough_cover.max())} down to {percent(rough_cover.min())}, with
    {lowest.studies} studies of about {lowest["size"]} people and a truth of
    {percent(expit(lowest.logit_mean), 0)} (@fig:coverage). With {fewest} studies, the binomial
    model's Wald interval covers {percent(with_few["binomial", "wald"])} of the time on average and
    its profile interval {percent(with_few["binomial", "profile"])}. {still_short} @tab:coverage has
    every figure.
""")
errors = simulation.query("statistic in ('wald', 'profile')").mcse
page.table(
    paper.tables.coverage_table(simulation),
    "coverage",
    f"Coverage (%) of {confidence} intervals in synthetic data, as in the paper's Table 2.",
    note=f"""Rows give the true median, $\\tau^2$ and the median study size. Monte Carlo standard
    errors are typically {number(100 * errors.median(), 1)} and at most
    {number(100 * errors.max(), 1)} points. Fits that estimate $\\tau^2$ at 0 have no Wald interval
    for it, and are left out of those two columns.""",
    folded=True,
)

# %% [markdown]
# ### When the true logits are not normal
#
# Both models assume normal logits, but a test may work well nearly everywhere and poorly in a few
# places. To imitate that, we stretch the lower half of the normal distribution by $1/\gamma$,
# shrink the upper half by $\gamma$, and rescale to the same mean and variance as before. The paper
# mentions such a check without giving its settings, so these are our own.

# %% jupyter={"source_hidden": true}
skewed = paper.tables.beside_symmetric(everything)
with_skew = partial(statistic, skewed.query("skew < 1"))
page.table(
    paper.tables.skew_table(skewed),
    "skew",
    "The mean logit in synthetic data with skewed true logits (Monte Carlo standard errors).",
    note=f"""True mean logit {skewed_scenarios[0].logit_mean}, $\\tau^2$ =
    {skewed_scenarios[0].tau2:g}. Coverage is of {confidence} profile intervals.
    Analyses that failed to converge: {paper.tables.failed_fits(skewed)[0] or "none"}.""",
)
page.say(f"""
    With skew, the binomial model has a bias of up to
    {number(with_skew("binomial", "logit_mean", "bias").value.abs().max())}, and its
    coverage stays at or above
    {percent(with_skew("binomial", "logit_mean", "profile").value.min())} (@tab:skew). The
    approximation's bias reaches
    {number(with_skew("normal", "logit_mean", "bias").value.min())} and its coverage falls
    to {percent(with_skew("normal", "logit_mean", "profile").value.min())}. These scenarios all have
    a high proportion, where the approximation is at its worst.
""")

# %% [markdown]
# ## The same lesson for two arms
#
# A trial's log odds ratio is the difference of two observed logits, and its weight again comes from
# the same counts. The paper expects the two arms' biases to cancel, at least in part, and does not
# test that. But a treatment that works leaves its arm with fewer events, and so with the larger
# bias. Here are small **synthetic** trials of a rare event, which all share one true odds ratio.

# %% tags=["lesson"]
true_ratio = 0.3
arms = paper.scenarios.synthetic_two_arms(seed, true_ratio)
arms.set_index("study").head()

# %% [markdown]
# The cure is again to keep the counts. Given that a trial had $t_i$ events in all, the chance that
# $x$ of them fell among its $n_{i1}$ treated people, and the rest among its $n_{i0}$ controls,
# depends on its true log odds ratio $\theta$ alone (Stijnen, Hamza and Özdemir, 2010):
#
# $$P(x \mid \theta) \propto \binom{n_{i1}}{x} \binom{n_{i0}}{t_i - x}\, e^{\theta x}.$$
#
# This *hypergeometric* chance takes the binomial's place, and we average it over
# $\theta \sim N(\mu, \tau^2)$ as before. A trial with no events has only one possible result, so
# it rightly says nothing about the ratio.

# %% tags=["lesson"]
n1, n0, x1 = arms[["treated_total", "control_total", "treated_events"]].to_numpy().T
in_all = x1 + arms.control_events.to_numpy()
possible = np.arange(in_all.max() + 1)
ways = comb(n1[:, None], possible) * comb(n0[:, None], in_all[:, None] - possible)


def two_arm_likelihood(mu, tau):
    tilt = np.exp(np.outer(possible, mu + tau * z))  # a row for each count, a column for each θ
    chance = ways[np.arange(len(arms)), x1, None] * tilt[x1] / (ways @ tilt)
    return np.log(chance @ a).sum()


best = optimize.minimize(
    lambda guess: -two_arm_likelihood(*guess), x0=[-1, 0.5], bounds=[(-3, 0), (-1.5, 1.5)]
)
two_arms = {
    "Exact model": metalib.fit_outcomes(arms, model="exact", level=level),
    "Normal approximation": metalib.fit_outcomes(arms, model="normal", level=level),
}
assert np.isclose(best.x[0], two_arms["Exact model"]["mean[effect]"].estimate, atol=0.001)

# %% jupyter={"source_hidden": true}
page.table(
    paper.tables.two_arms_table(two_arms, true_ratio),
    "two-arms",
    f"The odds ratio in {len(arms)} synthetic trials, with {confidence} intervals.",
    note="The approximation adds one half to the cells of each trial that has an empty one.",
)
by_counts, by_logits = (each["mean[effect]"] for each in two_arms.values())
exact_is_right = abs(by_counts.estimate - np.log(true_ratio)) < 4.5 * by_counts.se
carries_over = conclude(
    exact_is_right and by_logits.estimate - by_counts.estimate > 2 * by_logits.se,
    """So the biases need not cancel: here the approximation understates the benefit. For rare
    events, pool odds ratios with `model="exact"`.""",
)
page.say(f"""
    In {percent((arms.filter(like="events") == 0).any(axis=1).mean(), 0)} of these synthetic trials
    an arm has no events. The truth is {number(true_ratio)}, the exact model gives
    {number(np.exp(by_counts.estimate))}, and the approximation {number(np.exp(by_logits.estimate))}
    (@tab:two-arms). {carries_over}
""")

# %% [markdown]
# ## The paper's numbers and ours

# %%
ledger = paper.claims.ledger(simulation) if data is None and level == 0.95 else []
fits = {
    f"{measure}, {model}, {interval}": result.to_dict()
    for interval, by_measure in {"Wald": wald, "profile": profile}.items()
    for measure, models in by_measure.items()
    for model, result in models.items()
}

# %% jupyter={"source_hidden": true}
zero_rules = paper.claims.zero_rule_table(simulation, ledger)
if len(zero_rules):
    missed = paper.claims.missed_by_zero_rule(simulation)
    page.say(f"""
        In up to {percent(simulation.query("statistic == 'zero'").value.max(), 0)} of a scenario's
        fits, $\\tau^2$ is estimated at 0. Such a fit has no Wald interval, and its profile
        interval starts at the boundary. The paper does not say how it counted them. We leave them
        out of the Wald coverage and test them like any other fit in the profile coverage, and
        {len(zero_rules)} of the printed coverages of $\\tau^2$ then differ from ours by more than
        noise. @tab:zeros tries the other treatments. A treatment that mends one entry can spoil
        another, so its last rows count the disagreements over all scenarios.
        {"No treatment removes them all, and we name no cause." if missed.min(axis=None) else ""}
    """)
    page.table(
        paper.tables.zero_rules(zero_rules, missed),
        "zeros",
        "Coverages (%) of $\\tau^2$ in synthetic data, under each treatment of an estimate of 0.",
    )

# %% jupyter={"source_hidden": true}
page.record(
    fits=fits,
    ledger=ledger,
    seeds={"simulation": seed, "synthetic trials": seed},
    data={"studies": source},
    used={"replications": replications},
)

# %% [markdown]
# ## Methods and sources
#
# The binomial model is fitted by maximum likelihood with adaptive Gauss–Hermite quadrature, and
# both models by Newton's method from several starting values. A fit counts as converged only if
# its gradient vanishes and no direction leads upwards. Intervals for single studies are Clopper
# and Pearson's. $I^2$ is $\tau^2 / (\tau^2 + v)$, where $v$ is Higgins and Thompson's typical
# variance of the observed logits, with one half added where a cell is empty. It describes the
# precision of these studies as much as their differences; the prediction interval is the better
# guide to heterogeneity.
#
# In the simulation, study sizes are drawn from a normal distribution, rounded, and raised to a
# minimum, as in the paper. Each scenario has a random stream of its own. A profile interval covers
# the truth exactly when the likelihood-ratio test accepts it, so that is what we compute.
#
# - Hamza TH, van Houwelingen HC, Stijnen T. The binomial distribution of meta-analysis was
#   preferred to model within-study variability. *J Clin Epidemiol* 2008;61:41–51.
# - The PET counts are from that paper's appendix, which credits Patwardhan MB, McCrory DC,
#   Matchar DB, Samsa GP, Rutschmann OT. *Radiology* 2004;231:73–80. Study numbers are the paper's.
# - The exact model for two arms is that of Stijnen T, Hamza TH, Özdemir P. *Stat Med*
#   2010;29:3046–67.
# - The skewed distribution is that of Fernández C, Steel MFJ. *J Am Stat Assoc* 1998;93:359–71.

# %% tags=["summary"] jupyter={"source_hidden": true}
subject = page.text(source.name) if data else "PET scans as a test for Alzheimer's disease"
findings = [
    f"- **{name.capitalize()}:** {paper.tables.headline(reported[name], wald[name]['normal'])}"
    for name in exact
]
page.say(f"""
    We pool the studies of {subject} in two ways. The *binomial model* works with each study's
    counts. The *normal approximation* first turns them into log odds with standard errors.
""")
page.say("\n".join(findings))

# %% tags=["summary"] jupyter={"source_hidden": true}
advice = conclude(
    exact_cover.mean() > rough_cover.mean() and exact_cover.min() > level - 0.07,
    """- **What to do.** Fit the binomial model. Report a profile-likelihood interval, widened if
    the studies are few, and a prediction interval.""",
)
page.say(f"""
    - **In {len(scenarios) * replications:,} synthetic meta-analyses** the binomial model's bias was
      at most {number(exact_bias.value.abs().max())} logits, and its {confidence} profile intervals
      held the true mean at least {percent(exact_cover.min())} of the time. The approximation's bias
      reached {number(worst.value)}, and its coverage fell to {percent(rough_cover.min())}, with
      {lowest.studies} studies of about {lowest["size"]} people and a true
      {percent(expit(lowest.logit_mean), 0)}. At a true
      {percent(expit(mildest.logit_mean.max()), 0)} its bias was at most
      {number(mildest.value.abs().max())}.
    {advice}
""")
if ledger:
    page.say(f"""
        {paper.tables.agreement_sentence(ledger)} Where its text gives the approximation a bias of
        "about 35% or more", we find {percent(relative.min(), 0)} to {percent(relative.max(), 0)}.
    """)
