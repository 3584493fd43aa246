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
from scipy.special import expit
from statsmodels.stats.meta_analysis import combine_effects

import metalib
from metalib.notebook import DATA, check_answer, check_seed, plots, proportions_of, replications_for
from metalib.notebook import hamza2008 as paper

plots.use_style()
check_seed(seed)
replications = replications_for(replications, quick)
source = Path(data).expanduser() if data else DATA / "pet.csv"
studies = metalib.read(source, sheet=sheet, columns=columns, encoding=encoding)

# %% jupyter={"source_hidden": true}
from metalib.notebook import Slider, explore, joined, number, page, percent, review, statistic

confidence = percent(level, None)

# %% [markdown]
# ## The question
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
# We follow one proportion, the *sensitivity*: the share of patients whose scan is positive. Here is
# the answer that the paper recommends. By the end of the lesson you will have computed it yourself.

# %% tags=["lesson"]
fit = metalib.fit_proportions(pet, measure="sensitivity")
fit

# %% [markdown]
# ## What the fit says
#
# Study $i$ counts $x_i$ events among $n_i$ people. Behind that count lies a true proportion $p_i$,
# which differs from study to study with the patients, the scanner and the reader. A proportion is
# trapped between 0 and 1, so we model its *logit*, the logarithm of the odds, which is free:
#
# $$\theta_i = \log\frac{p_i}{1 - p_i} \sim N(\mu, \tau^2).$$
#
# In the fit, $\mu$ is `logit_mean` and $\tau^2$ is `tau2`. To see what they mean, draw many true
# logits from this distribution, and turn them back into proportions with `expit`, the inverse of
# the logit.

# %% tags=["lesson"] alt="A histogram of true sensitivities, piled up near 95% with a long tail towards 50%. The nine observed sensitivities lie among them."
x = pet.tp.to_numpy(int)
n = (pet.tp + pet.fn).to_numpy(int)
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
mine = None  # your fit; the lesson still needs the name `fit`
answer = None

# %% tags=["solution"]
mine = metalib.fit_proportions(metalib.load("telomerase"), measure="specificity")
answer = mine["prediction"].lower

# %% tags=["exercise"]
check_answer("next-study", answer)

# %% [markdown] tags=["solution"]
# The confidence interval describes the typical study, and looks reassuring. The prediction interval
# adds the differences between studies, and says that the specificity in a new setting could be
# almost anything.

# %% [markdown]
# ## The usual way: pool the observed logits
#
# How do we get $\mu$ and $\tau^2$ from the counts? Usually by the **normal approximation**.
# It replaces each study's counts by an observed logit $y_i$ and a variance $v_i$, and from then on
# treats the study like any other estimate with a known standard error. One half is added to each
# cell, which keeps both finite when a cell is empty:
#
# $$y_i = \log\frac{x_i + 0.5}{n_i - x_i + 0.5}, \qquad
#   v_i = \frac{1}{x_i + 0.5} + \frac{1}{n_i - x_i + 0.5}.$$

# %% tags=["lesson"]
y = np.log((x + 0.5) / (n - x + 0.5))
v = 1 / (x + 0.5) + 1 / (n - x + 0.5)

logits = pd.DataFrame({"x": x, "n": n, "y": y, "v": v}, index=pet.study)
logits.round(2)

# %% [markdown]
# DerSimonian and Laird's method estimates $\tau^2$ from how much more the $y_i$ scatter than their
# variances can explain. Take the weights $u_i = 1 / v_i$ and the weighted mean $\bar y$. Without
# real differences, the scatter $Q$ would be about $k - 1$. The excess, rescaled, is $\hat\tau^2$:
#
# $$Q = \sum u_i (y_i - \bar y)^2, \qquad
#   \hat\tau^2 = \frac{Q - (k - 1)}{\sum u_i - \sum u_i^2 / \sum u_i}.$$
#
# statsmodels does the same in one call. Either way, a negative result is to be read as 0.

# %% tags=["lesson"]
u = 1 / v
q = (u * (y - np.average(y, weights=u)) ** 2).sum()
tau2_dl = (q - (k - 1)) / (u.sum() - (u**2).sum() / u.sum())

assert np.isclose(tau2_dl, combine_effects(y, v, method_re="dl").tau2)
print(f"Q = {q:.1f} where {k - 1} is expected, so τ² = {tau2_dl:.2f}")

# %% [markdown]
# The pooled logit is then a weighted average, in which both kinds of variance count:
#
# $$\hat\mu = \frac{\sum w_i y_i}{\sum w_i}, \qquad w_i = \frac{1}{v_i + \hat\tau^2}.$$

# %% tags=["lesson"]
w = 1 / (v + tau2_dl)
pooled = (w * y).sum() / w.sum()

usual = metalib.fit_proportions(
    pet, measure="sensitivity", model="normal", method="DL", correct="all"
)
assert np.isclose(pooled, usual["logit_mean"].estimate)
print(f"Pooled sensitivity {expit(pooled):.1%}")

# %% [markdown]
# That is well below the fit that we began with. The weights show why.

# %% tags=["lesson"] alt="The nine studies' weights against their observed sensitivities. The two studies with perfect scores have the least weight."
share = 100 * w / w.sum()
axes = sns.scatterplot(x=100 * x / n, y=share, size=n, sizes=(40, 250), legend=False)
axes.set(xlabel="Observed sensitivity (%)", ylabel="Share of the weight (%)")
axes.set(ylim=(0, 20), title="Larger circles are larger studies")
plt.show()

# %% [markdown]
# A weight should reflect a study's size. These mostly reflect its *result*: the better a study did,
# the less it counts.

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
    v = 1 / (events + 0.5) + 1 / (size - events + 0.5)
    return 100 * expit(np.average(y, weights=1 / v, axis=1))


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
    {percent(expit(paper.figures.weighted_logit(size, rate)))}. The bias fades as the studies grow.
    Below 50% the picture is mirrored: rare events are overestimated.
""")

# %% [markdown] tags=["exercise"]
# Now try the sliders. Which one removes the approximation's error: more studies, or larger
# ones? What happens at 50%?

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.pooling_bias,
    """Synthetic studies that share one true proportion (dotted). Their counts are spread exactly as
    chance would spread them in the long run. Circles grow with the number of studies.""",
    alt="Studies with high proportions get little weight, so the approximation pools too low.",
    truth=Slider("True proportion (%)", 5, 95, 1, 90),
    size=Slider("People in each study", 10, 200, 5, 20),
    studies=Slider("Studies", 10, 200, 5, 40),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: ten times the evidence
#
# Pretend that each PET study had been run ten times with the same result. What pooled sensitivity
# does the normal approximation give now, with its default options? Compare it, and its interval,
# with the binomial model's.
#
# *Hint:* `pd.concat([table] * 10)` repeats a table's rows, and `.assign(study=range(90))` gives
# each a label of its own.

# %% tags=["exercise"]
scans = metalib.load("pet")
answer = None

# %% tags=["solution"]
repeated = pd.concat([metalib.load("pet")] * 10).assign(study=range(90))
mine = metalib.fit_proportions(repeated, measure="sensitivity", model="normal")
answer = mine["proportion"].estimate

# %% tags=["exercise"]
check_answer("more-studies", answer)

# %% [markdown] tags=["solution"]
# The estimate hardly moves, while its interval narrows until it excludes the binomial model's
# value. The bias arises inside each study, so only larger studies reduce it.

# %% [markdown]
# ## The binomial model: keep the counts
#
# The cure is to do without the estimated variances. If we knew a study's true logit
# $\theta$, the chance of its count would be binomial. We do not know $\theta$, but we know how
# likely each value is: it comes from $N(\mu, \tau^2)$. So we average the binomial chance over that
# distribution. The result is the study's *likelihood*:
#
# $$L_i(\mu, \tau) = \int \operatorname{Bin}(x_i \mid n_i, \operatorname{expit}\theta)\,
#   N(\theta \mid \mu, \tau^2)\, d\theta.$$
#
# Take a study that found all of its 19 patients. Its observed logit is infinite, which is why the
# approximation had to add one half. Its likelihood is just the shaded area below.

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
# A fine grid works, but there is a quicker way to average over a normal distribution.
# *Gauss–Hermite quadrature* supplies a few points $z_j$, the *nodes*, and weights $a_j$ that add up
# to 1. Together they stand in for the standard normal distribution, so the integral becomes a sum:
#
# $$L_i(\mu, \tau) \approx \sum_j a_j \operatorname{Bin}(x_i \mid n_i,
#   \operatorname{expit}(\mu + \tau z_j)).$$

# %% tags=["lesson"]
nodes, weights = np.polynomial.hermite_e.hermegauss(60)
weights = weights / weights.sum()


def likelihood(x, n, mu, tau):
    return (weights * stats.binom.pmf(x, n, expit(mu + tau * nodes))).sum()


by_quadrature = likelihood(19, 19, mean, np.sqrt(tau2))
assert np.isclose(by_quadrature, area)
print(f"By quadrature {by_quadrature:.5f}, and on the grid {area:.5f}")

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
    each = [likelihood(s.tp, s.tp + s.fn, mu, tau) for s in pet.itertuples()]
    return np.log(each).sum()


peak = optimize.minimize(lambda guess: -log_likelihood(*guess), x0=[1, 1])
mu, tau = peak.x

assert np.allclose([mu, tau**2], [mean, tau2], atol=0.001)
print(f"μ = {mu:.4f} and τ² = {tau**2:.4f}: a median sensitivity of {expit(mu):.1%}")

# %% [markdown] tags=["exercise"]
# #### Exercise: how good is a perfect study?
#
# A study finds 19 patients out of 19. Its true sensitivity is surely not 100%, but what is it? Each
# node stands for a true proportion `p`. Write a function that averages these, weighting each by the
# node's weight *times* the chance of the study's count at that node.
#
# *Hint:* you need `stats.binom.pmf(x, n, p)` and `np.average(p, weights=...)`.


# %% tags=["exercise"]
nodes, weights = np.polynomial.hermite_e.hermegauss(60)
weights = weights / weights.sum()


def true_rate(x, n, mu, tau):
    return None


# %% tags=["solution"]
def true_rate(x, n, mu, tau):
    p = expit(mu + tau * nodes)
    return np.average(p, weights=weights * stats.binom.pmf(x, n, p))


# %% tags=["exercise"]
check_answer("true-rate", true_rate)

# %% [markdown] tags=["solution"]
# Try `true_rate(19, 19, mu, tau)`, and then 3 out of 3. Each result lies between the study's own
# rate and the pooled one, and the smaller study is pulled further. This is called *shrinkage*. A
# small study with a perfect score is more likely to have been lucky than to be perfect.

# %% [markdown]
# ## An interval from the profile likelihood
#
# How sure are we of $\mu$? A *Wald* interval is the estimate plus and minus a multiple of its
# standard error. It assumes that the log-likelihood is a parabola, and with few studies it is not.
# A *profile* interval uses the curve itself. Hold $\mu$ at a trial value, refit $\tau$, and see how
# far the log-likelihood has fallen from its peak:
#
# $$D(\mu) = 2\left[\ell(\hat\mu, \hat\tau) - \max_{\tau} \ell(\mu, \tau)\right].$$
#
# The interval holds every value at which $D$ stays below a limit from the $\chi^2_1$ distribution,
# 3.84 for 95%. We search on each side of the estimate for the point where $D$ reaches it.


# %% tags=["lesson"]
def fall(mu):
    refit = optimize.minimize_scalar(lambda t: -log_likelihood(mu, t), bounds=(0, 5))
    return 2 * (refit.fun - peak.fun)  # each .fun is minus a log-likelihood


limit = stats.chi2.ppf(0.95, df=1)
ends = [optimize.brentq(lambda m: fall(m) - limit, mu, far) for far in (mu - 5, mu + 5)]

assert np.allclose(ends, [fit["logit_mean"].lower, fit["logit_mean"].upper], atol=0.01)
print(f"The median sensitivity is from {expit(ends[0]):.1%} to {expit(ends[1]):.1%}.")

# %% tags=["lesson"] alt="The profile curve and the Wald parabola share their lowest point. The profile rises more slowly on the right, so its interval reaches further up."
trials = np.linspace(1, 3.8, 29)
parabola = ((trials - mu) / fit["logit_mean"].se) ** 2

axes = sns.lineplot(x=trials, y=[fall(m) for m in trials], label="Profile")
sns.lineplot(x=trials, y=parabola, linestyle="--", label="Wald's parabola")
axes.hlines(limit, *ends, color="black", linestyle=":", label="Profile interval")
axes.set(xlabel="Mean logit sensitivity μ", ylabel="D(μ)", ylim=(0, 8))
axes.legend()
plt.show()

# %% [markdown]
# The curve is lopsided: the studies rule out a low sensitivity more firmly than a high one. Swap
# the roles of $\mu$ and $\tau$, and the same recipe gives an interval for $\tau^2$, even when that
# is estimated at 0.
#
# ## The two models side by side
#
# From here on metalib does the fitting. We fit both models to each proportion in the table, which
# for a test means the specificity too: the share of controls whose result is negative. Like the
# paper, we now estimate the approximation's $\tau^2$ by restricted maximum likelihood (REML), or by
# maximum likelihood (ML) where we want a profile.


# %% tags=["lesson"]
def both_models(table, method, interval):
    pool = partial(metalib.fit_proportions, table, level=level, interval=interval)
    normal = pool(model="normal", method=method, correct="all")
    return {"binomial": pool(), "normal": normal}


sides = proportions_of(studies)  # a table of events and totals for each proportion
wald = {name: both_models(table, "REML", "wald") for name, table in sides.items()}
profile = {name: both_models(table, "ML", "profile") for name, table in sides.items()}

# %% jupyter={"source_hidden": true}
exact = {measure: models["binomial"] for measure, models in profile.items()}
modelled = [measure for measure in exact if exact[measure].modelled]
pooled_sentences = {name: review.proportions.pooled_sentence(exact[name], name) for name in exact}
page.say(" ".join(review.proportions.studies_sentence(exact[name], name) for name in exact))
review.sections.reading(studies, paper.tables.notes_of(profile, wald), own=bool(data))
for measure, binomial in exact.items():
    key = """Squares grow with the study's weight, and open circles are the binomial model's
        shrunken estimates, which pull each study towards the others. Diamonds are pooled estimates
        (profile interval for the binomial model, Wald interval for the approximation); the pale
        bar is the prediction interval."""
    if not binomial.modelled:
        key = "The first diamond takes all participants as one sample, and its interval is exact."
    page.figure(
        plots.proportions_forest(
            {"binomial": binomial, "normal": wald[measure]["normal"]}, measure
        ),
        f"forest-{measure}",
        f"{measure.capitalize()} in each study, with exact {confidence} intervals. {key}",
        alt=f"Forest plot of the {measure}. {pooled_sentences[measure]}",
    )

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
page.say(" ".join(paper.tables.contrast_sentence(wald[measure], measure) for measure in modelled))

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

# %% [markdown] tags=["exercise"]
# #### Exercise: a smaller correction
#
# A colleague blames the bias on the half that is added to empty cells, and proposes 0.01 instead.
# Pool the PET sensitivities that way by the normal approximation, and give the proportion. Did it
# help?
#
# *Hint:* the option is called `correction`. The term is `proportion`, and a term has an
# `.estimate`.

# %% tags=["exercise"]
scans = metalib.load("pet")
mine = metalib.fit_proportions(scans, measure="sensitivity", model="normal")
answer = None

# %% tags=["solution"]
scans = metalib.load("pet")
mine = metalib.fit_proportions(
    scans,
    measure="sensitivity",
    model="normal",
    correction=0.01,
)
answer = mine["proportion"].estimate

# %% tags=["exercise"]
check_answer("smaller-correction", answer)

# %% [markdown] tags=["solution"]
# It is further from the binomial model's estimate than before. A smaller constant gives a perfect
# study a huge variance, which all but drops the best results from the analysis.

# %% jupyter={"source_hidden": true}
sentences = " ".join(pooled_sentences.values())
page.say(f"> **How to report it.** {review.proportions.methods_sentence(exact)} {sentences}")

# %% tags=["review"] jupyter={"source_hidden": true}
first = next(iter(sides))
review.covariates_section(sides[first], wald[first]["binomial"], covariate, formula)

# %% [markdown]
# ## Part two: checking the paper
#
# The lesson ends here, and you can stop. The rest repeats the paper's own checks and its
# simulation, and sets every number that it prints beside ours.
#
# ### How many quadrature nodes are enough?
#
# The lesson used the same 60 nodes for every study. metalib moves them to where each study's
# likelihood is concentrated, so that far fewer will do, and adds nodes until the estimates stop
# moving. A single such node is the Laplace approximation, the default of much software.

# %%
by_nodes = {
    name: {nodes: fit_variant(table, nodes=nodes) for nodes in range(1, 21)}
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
worst = measured("normal", "logit_mean", "bias").nsmallest(1, "value").iloc[0]
exact_bias = measured("binomial", "logit_mean", "bias").value.abs().max()
page.say(f"""
    The binomial model's bias never exceeds {number(exact_bias)} on the logit scale (@fig:mean).
    The approximation's reaches {number(worst.value)}, which turns a true
    {percent(expit(worst.logit_mean))} into {percent(expit(worst.logit_mean + worst.value))}. Larger
    studies reduce the bias. More studies do not, which is why its scaled error climbs.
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
lost = {method: found.groupby("studies").lost.max() for method, found in share_lost.items()}
page.say(f"""
    Both models tend to underestimate $\\tau^2$, for different reasons (@fig:variance). Maximum
    likelihood runs low when studies are few: the binomial model misses up to
    {percent(lost["binomial"][fewest], 0)} of $\\tau^2$ with {fewest} studies, but at most
    {percent(lost["binomial"][most], 0)} with {most}. The approximation mistakes real differences
    between small studies for noise, and still misses up to {percent(lost["normal"][most], 0)}
    with {most}. Its estimates can nonetheless have the smaller MSE, since estimates squeezed
    towards zero vary less.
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
with_few = {key: found.groupby("studies").value.mean()[fewest] for key, found in covers.items()}
page.say(f"""
    The binomial model's profile interval holds the true mean in {percent(exact_cover.min())} to
    {percent(exact_cover.max())} of data sets, depending on the scenario. The approximation's
    falls to {percent(rough_cover.min())}, and does worst where there is most evidence
    (@fig:coverage). The kind of interval matters when studies are few: with {fewest}, the
    binomial model's Wald interval covers {percent(with_few["binomial", "wald"])} of the time on
    average and its profile interval {percent(with_few["binomial", "profile"])}. @tab:coverage
    has every figure.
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
    Skew gives the binomial model a bias of up to
    {number(with_skew("binomial", "logit_mean", "bias").value.abs().max())}, and its
    coverage stays at or above
    {percent(with_skew("binomial", "logit_mean", "profile").value.min())} (@tab:skew). The
    approximation's bias reaches
    {number(with_skew("normal", "logit_mean", "bias").value.min())} and its coverage falls
    to {percent(with_skew("normal", "logit_mean", "profile").value.min())}.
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
    seeds={"simulation": seed},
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
# - The skewed distribution is that of Fernández C, Steel MFJ. *J Am Stat Assoc* 1998;93:359–71.

# %% tags=["summary"] jupyter={"source_hidden": true}
subject = page.text(source.name) if data else "PET scans as a test for Alzheimer's disease"
findings = [
    f"- **{name.capitalize()}:** {paper.tables.headline(exact[name], wald[name]['normal'])}"
    for name in exact
]
page.say(f"""
    We pool the studies of {subject} in two ways. The *binomial model* works with each study's
    counts. The *normal approximation* first turns them into log odds with standard errors.
""")
page.say("\n".join(findings))

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"""
    - **In {len(scenarios) * replications:,} synthetic meta-analyses** the binomial model was
      nearly unbiased, and its {confidence} intervals held the true mean at least
      {percent(exact_cover.min())} of the time. The approximation's coverage fell to
      {percent(rough_cover.min())} when studies were small and the proportion high.
    - **What to do.** Fit the binomial model, and report profile-likelihood and prediction
      intervals.
""")
if ledger:
    page.say(paper.tables.agreement_sentence(ledger))
