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
# # Several thresholds: one point per study cannot draw a curve
#
# A summary ROC curve fitted through one point per study rests on an assumption that the data cannot
# check. When studies report two or more thresholds, the curve can be estimated in earnest.
#
# - **Paper:** Hamza, Arends, van Houwelingen and Stijnen (2009), *BMC Medical Research Methodology*
# - **Example:** The Wells score for thrombosis; then the paper's breast cytology and CAGE studies

# %% tags=["parameters"]
data: str | None = None  # a table of your own, for part two; None for the bundled ones
sheet: str | None = None  # of a workbook, by name or number
columns: str | None = None  # other names for columns, as in "tp=Hits,fn=Missed"
encoding: str | None = None  # of a text file, if the guess is wrong
covariate: str | None = None  # a column for subgroups or a meta-regression
formula: str | None = None  # several covariates at once, as in "year + setting"
thresholds: str | None = None  # the cut-offs of `data` to use, such as "10,20,30"
fnac: str | None = None  # the paper's FNAC studies; None for a synthetic stand-in
cage: str | None = None  # the paper's CAGE studies; None for a synthetic stand-in
level: float = 0.95
replications: int = 200
seed: int = 2009
quick: bool = False

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from scipy import integrate, stats
from scipy.special import expit, logit

import metalib
from metalib.notebook import DATA, at_threshold, check_answer, check_seed, plots, replications_for
from metalib.notebook import hamza2009 as paper

plots.use_style()
check_seed(seed)

# %% [markdown]
# ## The question
#
# Many tests give more than a yes or a no: a score, a concentration, a grade. Each threshold turns
# the result into a two-by-two table, and moving the threshold traces the test's ROC curve. What is
# that curve in a typical study?
#
# The paper's own study tables are not available, so we learn its model on other real data. The
# **Wells score** sorts people with a suspected deep vein thrombosis into high (1), moderate (2) and
# low (3) risk. Each study counts how many people with and without a thrombosis fell into each
# category.

# %% tags=["lesson"]
wells = metalib.load("wells")
wells.set_index("study").astype(int)

# %% [markdown]
# Three categories give two thresholds. Threshold 1 is the strict one, which calls only high risk
# positive. Threshold 2 calls moderate risk positive too. Here is the library's summary of both,
# and the area under the curve (`auc`). In this lesson we build the model behind it.

# %% tags=["lesson"]
mrem = metalib.fit_thresholds(wells, level=level)
mrem.tidy().filter(regex="auc|sensitivity|specificity", axis=0).round(3)

# %% [markdown]
# ## Each study has a line
#
# On the logit scale, write $\eta$ (eta) for the sensitivity and $\xi$ (xi) for the false-positive
# rate, which is one minus the specificity. An ROC curve is then nearly a straight line,
# $\eta = \alpha + \beta\xi$. A larger $\alpha$ lifts the whole curve, and $\beta$ says how fast
# sensitivity is gained as the threshold is loosened. Each Wells study shows two points of its line.

# %% tags=["lesson"] alt="Each study's two points are joined by a rising line, and the lines are roughly parallel. The points of either threshold alone form a shapeless cloud."
diseased = wells.filter(like="diseased").to_numpy()
healthy = wells.filter(like="healthy").to_numpy()


def logit_positive(counts):
    shares = counts / counts.sum(axis=1, keepdims=True)
    return logit(shares.cumsum(axis=1)[:, :2])  # category 1, then 1 and 2


points = pd.DataFrame({"study": wells.study.repeat(2)})
points["Threshold"] = ["1", "2"] * len(wells)
points["xi"] = logit_positive(healthy).ravel()
points["eta"] = logit_positive(diseased).ravel()

ax = sns.lineplot(points, x="xi", y="eta", units="study", estimator=None, color="0.8")
sns.scatterplot(points, x="xi", y="eta", hue="Threshold", style="Threshold", zorder=3)
ax.set(xlabel="ξ, logit false-positive rate", ylabel="η, logit sensitivity")
plt.show()

# %% [markdown]
# All the lines rise, and most have much the same slope. Now cover the grey lines and the crosses,
# and look at the dots alone: they give no hint of that slope. Yet one point from each study is all
# that the usual bivariate analysis sees.

# %% jupyter={"source_hidden": true}
from metalib.notebook import Slider, explore, joined, limits, number, page, percent, review

page.figure(
    paper.figures.one_point_is_not_enough(),
    "idea",
    """A constructed example. The same six studies (dots) could lie on shallow curves or on steep
    ones (thin lines). The average curve (thick line) differs, and no amount of such data can tell
    which is right.""",
    alt="Two panels with the same six points. Short parallel lines through the points are shallow "
    "in one panel and steep in the other.",
)

# %% [markdown] tags=["exercise"]
# #### Exercise: two curves through one point
#
# A study has a sensitivity of 70% at a specificity of 90%. Draw two lines through that point in
# logit space, with slopes 2 and 0.5. At a specificity of 70%, by how much does the first one's
# sensitivity exceed the second's? Put a proportion in `answer`, and run the check.
#
# *Hint:* $\xi$ is the logit of *one minus* the specificity, and `expit` undoes `logit`.

# %% tags=["exercise"]
answer = None

# %% tags=["solution"]
moved = logit(0.3) - logit(0.1)
answer = expit(logit(0.7) + 2 * moved) - expit(logit(0.7) + 0.5 * moved)

# %% tags=["exercise"]
check_answer("through-one-point", answer)

# %% [markdown] tags=["solution"]
# Both curves fit the study perfectly, and they give different advice about a looser threshold. More
# studies with one point each do not settle it, since each may lie on a curve of its own.

# %% [markdown] tags=["exercise"]
# #### Exercise: the second point
#
# Write a function that returns the intercept and the slope of one study's own line. It is given
# two arrays of three counts, such as 30, 12 and 4 of the diseased and 15, 55 and 84 of the healthy.
#
# *Hint:* find the study's two points $(\xi, \eta)$ first. `np.cumsum` adds up categories.


# %% tags=["exercise"]
def own_line(diseased, healthy):
    return None  # alpha, beta


# %% tags=["solution"]
def own_line(diseased, healthy):
    eta = logit(np.cumsum(diseased)[:2] / sum(diseased))
    xi = logit(np.cumsum(healthy)[:2] / sum(healthy))
    beta = (eta[1] - eta[0]) / (xi[1] - xi[0])
    return eta[0] - beta * xi[0], beta


# %% tags=["exercise"]
check_answer("own-line", own_line)

# %% [markdown] tags=["solution"]
# Two points from the same people fix a slope, with no assumption about how studies differ. The
# model that we are heading for pools this kind of evidence, and allows for the noise in each point.

# %% [markdown]
# ## Five lines through one cloud
#
# Suppose that the studies had reported threshold 1 only. The bivariate model describes that cloud
# of points by its centre, its variances $\sigma_\xi^2$ and $\sigma_\eta^2$, and its covariance
# $\sigma_{\xi\eta}$. At least five lines through the centre have been offered as "the" summary
# curve. Their slopes are
#
# $$\begin{aligned}
# &\eta \text{ on } \xi\text{:} && \sigma_{\xi\eta} / \sigma_\xi^2 \\
# &\xi \text{ on } \eta\text{:} && \sigma_\eta^2 / \sigma_{\xi\eta} \\
# &\text{D on S:} && (\sigma_\eta^2 + \sigma_{\xi\eta}) / (\sigma_\xi^2 + \sigma_{\xi\eta}) \\
# &\text{Rutter and Gatsonis:} && \sigma_\eta / \sigma_\xi \\
# &\text{major axis:} && \text{the cloud's longest direction.}
# \end{aligned}$$
#
# The first two are the two regressions. D on S regresses the difference $\eta - \xi$ on the sum.

# %% tags=["lesson"]
bivariate = metalib.fit_accuracy(at_threshold(wells, 1), level=level)
var_eta, var_xi = np.diag(bivariate.between)
cov = -bivariate.between.loc["sensitivity", "specificity"]  # ξ = −logit specificity
longest = np.linalg.eigh([[var_xi, cov], [cov, var_eta]]).eigenvectors[:, -1]

slopes = pd.Series(name="Slope")
slopes["η on ξ"] = cov / var_xi
slopes["ξ on η"] = var_eta / cov
slopes["D on S"] = (var_eta + cov) / (var_xi + cov)
slopes["Rutter and Gatsonis"] = np.sqrt(var_eta / var_xi)
slopes["Major axis"] = longest[1] / longest[0]

five_lines = metalib.summary_lines(bivariate).tidy().estimate
assert np.allclose(slopes, five_lines.filter(like="beta"))
slopes.to_frame().round(2)

# %% [markdown]
# One fit gives five answers, and they do not even agree on the sign. A line that slopes downwards
# is *improper*: no test loses sensitivity when its threshold is loosened.
#
# Which is right? If all studies' lines had the slope $\beta$, study $i$ would have the intercept
# $\alpha_i = \eta_i - \beta\xi_i$. So to choose a slope is to choose a correlation between how good
# a study's curve is, $\alpha_i$, and where on that curve it chose to operate, $\xi_i$. We call it
# the line's *assumed correlation*:
#
# $$\rho_{\alpha\xi} = \frac{\sigma_{\xi\eta} - \beta\sigma_\xi^2}{\sigma_\alpha\sigma_\xi}, \qquad
#   \sigma_\alpha^2 = \sigma_\eta^2 - 2\beta\sigma_{\xi\eta} + \beta^2\sigma_\xi^2.$$

# %% tags=["lesson"]
var_alpha = var_eta - 2 * slopes * cov + slopes**2 * var_xi
assumed = (cov - slopes * var_xi) / np.sqrt(var_alpha * var_xi)

assert np.allclose(assumed, five_lines.filter(like="assumed_correlation"))
pd.DataFrame({"Slope": slopes, "Assumed correlation": assumed}).round(2)

# %% [markdown]
# Every slope fits the cloud equally well, each with its own correlation. One point per study cannot
# tell them apart, however many studies there are.

# %% [markdown] tags=["exercise"]
# #### Try it: find the slope
#
# Drag the slope. On the left, every slope passes through the studies equally well. Find the one
# that also suits the points on the right, and note the correlation that it assumes.

# %% tags=["exercise", "explorer"] jupyter={"source_hidden": true}
explore(
    paper.exercises.slopes,
    """Curves of one slope, drawn through each Wells study's point at one threshold (left), and set
    against its point at the other (right). Points are shrunken estimates from bivariate fits.""",
    alt="Steep curves pass through the points of one threshold and miss those of the other.",
    slope=Slider("Slope β", 0.2, 3, 0.05, 2),
    threshold=Slider("Threshold on the left", 1, 2, 1, 1),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: would the other threshold help?
#
# Reduce the Wells studies to two-by-two tables at threshold 2, and fit the bivariate model. What is
# the slope of the $\eta$ on $\xi$ line now? Could any one study's ROC curve have that slope?
#
# *Hint:* `at_threshold` makes the tables. In `metalib.summary_lines` of the fit, the term is
# `beta[eta_on_xi]`.

# %% tags=["exercise"]
cut = at_threshold(metalib.load("wells"), 1)
mine = metalib.summary_lines(metalib.fit_accuracy(cut))
answer = None

# %% tags=["solution"]
cut = at_threshold(metalib.load("wells"), 2)
answer = metalib.summary_lines(metalib.fit_accuracy(cut))["beta[eta_on_xi]"].estimate

# %% tags=["exercise"]
check_answer("another-threshold", answer)

# %% [markdown] tags=["solution"]
# It runs downhill again, which no study's own curve can do. This line describes how studies differ
# from each other. Here those with a better sensitivity also tend to have a better specificity.

# %% [markdown]
# ## A model for all thresholds
#
# The paper's multivariate random-effects model (MREM) writes down the picture with the grey lines.
# It gives study $i$ a line of its own, and a place on it for each threshold $j$:
#
# $$\eta_{ij} = \alpha_i + \beta\,\xi_{ij}, \qquad \xi_{ij} = \bar\xi_j + \Delta_i + \delta_{ij}.$$
#
# The intercept $\alpha_i$ says how well the test does in that study. $\Delta_i$ moves all its
# thresholds together, and $\delta_{ij}$ moves each on its own. All three are normal between
# studies, and $\alpha_i$ may be correlated with $\Delta_i$. With one slope for all studies (part
# two tests that), there are eight parameters: the mean intercept, the slope, the two mean
# thresholds, three variances and a covariance. The library calls the variance of $\Delta$
# `var_delta`, and that of $\delta$ `var_residual`.

# %% tags=["lesson"]
terms = ["alpha", "beta", "xi[1]", "xi[2]"]
terms += ["var_alpha", "var_delta", "cov_alpha_delta", "var_residual"]
fitted = mrem.tidy().estimate[terms]
mrem.tidy().loc[terms].round(3)

# %% [markdown]
# ### From the line to the categories
#
# A diseased person is positive at threshold $j$ with the chance $\operatorname{expit}(\eta_{ij})$,
# where expit undoes the logit. To fall in category $j$ is to be positive at threshold $j$ but not
# at the stricter one before it:
#
# $$\pi_{ij} = \operatorname{expit}(\eta_{ij}) - \operatorname{expit}(\eta_{i,j-1}).$$
#
# Nobody is positive before the first category, and everybody after the last. For the healthy,
# $\xi$ takes the place of $\eta$. Here is the typical study, whose random effects are all at their
# means, beside what the second study observed.


# %% tags=["lesson"]
def category_chances(logits):
    return np.diff(expit(logits), prepend=0, append=1)


typical_xi = fitted[["xi[1]", "xi[2]"]].to_numpy()
typical_eta = fitted.alpha + fitted.beta * typical_xi
assert np.isclose(expit(typical_eta[1]), mrem["sensitivity[2]"].estimate)

chances = pd.DataFrame(columns=["High", "Moderate", "Low"], dtype=float)
chances.loc["Diseased, typical study"] = category_chances(typical_eta)
chances.loc["Diseased, second study"] = diseased[1] / diseased[1].sum()
chances.loc["Healthy, typical study"] = category_chances(typical_xi)
chances.loc["Healthy, second study"] = healthy[1] / healthy[1].sum()
chances.round(2)

# %% [markdown]
# ### One study's likelihood
#
# Given those chances, a study's counts $d_i$ of the diseased and $h_i$ of the healthy are two
# multinomial samples. Each person is counted once, and an empty cell needs no correction. But we
# do not know the study's own line and thresholds. So its likelihood is the chance of its counts,
# averaged over all the random effects that it might have had:
#
# $$L_i = \operatorname{E}\left[\operatorname{Mult}(d_i \mid \eta_i)\,
#   \operatorname{Mult}(h_i \mid \xi_i)\right].$$
#
# The plainest way to take that average is to draw many possible studies from the model. We use
# quasi-random draws, which cover the normal distribution more evenly than random ones.


# %% tags=["lesson"]
def possible_studies(p):
    between = np.diag([p.var_alpha, p.var_delta, p.var_residual, p.var_residual])
    between[0, 1] = between[1, 0] = p.cov_alpha_delta
    normal = stats.qmc.MultivariateNormalQMC([p.alpha, 0, 0, 0], between, rng=seed)
    alpha, Delta, delta = np.hsplit(normal.random(2**16), [1, 2])
    xi = p[["xi[1]", "xi[2]"]].to_numpy() + Delta + delta
    return alpha + p.beta * xi, xi


def chance_of(counts, logits):
    chance = stats.multinomial.pmf(counts, counts.sum(), category_chances(logits))
    return np.nan_to_num(chance)  # 0 in the rare draw whose thresholds cross


eta, xi = possible_studies(fitted)
chance = chance_of(diseased[1], eta) * chance_of(healthy[1], xi)
print(f"The second study's likelihood is {chance.mean():.2e}.")

# %% [markdown]
# Most of the possible studies could hardly have given these counts. The likelihood comes from the
# few that lie near the study's observed points.

# %% tags=["lesson"] alt="A wide, pale cloud of possible studies, with a small dark patch around the second study's observed point."
draws = pd.DataFrame({"xi": xi[:, 0], "eta": eta[:, 0], "fit": chance / chance.max()})
draws = draws[:5000].sort_values("fit")

shades = "blend:0.85,C0,black"
ax = sns.scatterplot(draws, x="xi", y="eta", hue="fit", palette=shades, s=12, lw=0)
ax.plot(*points[["xi", "eta"]].iloc[2], "+", color="C1", ms=12, label="Observed")
ax.set(xlabel="ξ at threshold 1", ylabel="η at threshold 1")
ax.legend(title="Relative chance\nof the counts", loc=(1, 0.25))
plt.show()

# %% [markdown]
# ### All the studies
#
# The studies are independent, so their log-likelihoods add. Fitting the model means finding the
# eight parameters that make the sum largest. The library does so with a faster and far more exact
# rule for the average. We check its log-likelihood, to within the noise of our draws, and that
# other slopes do worse.


# %% tags=["lesson"]
def log_likelihood(p):
    eta, xi = possible_studies(p)
    studies = zip(diseased, healthy, strict=True)
    return sum(np.log(np.mean(chance_of(d, eta) * chance_of(h, xi))) for d, h in studies)


tried = pd.DataFrame([fitted] * 5, index=[-0.3, -0.15, 0, 0.15, 0.3])
tried["beta"] += tried.index
tried["log-likelihood"] = tried.apply(log_likelihood, axis=1)

assert np.isclose(tried["log-likelihood"][0], mrem.log_likelihood, atol=0.3)
assert tried["log-likelihood"].idxmax() == 0
tried[["beta", "log-likelihood"]].rename_axis(columns="Change in slope").round(2)

# %% jupyter={"source_hidden": true}
tie = fitted.cov_alpha_delta / np.sqrt(fitted.var_alpha * (fitted.var_delta + fitted.var_residual))
page.say(f"""
    With two points from each study, the data do choose a slope: {number(fitted.beta)}
    ({percent(level, None)} CI {limits(mrem["beta"])}). The correlation that each of the five lines
    had to assume is now estimated too, at {number(tie)}. Studies in which the score works well also
    call fewer healthy people positive. The nearest of the five assumptions was that of
    {(assumed - tie).abs().idxmin()}, but one threshold could not have told us so (@fig:five-lines).
""")
by_threshold = paper.claims.lines_at_each_threshold(wells, level=level)
page.figure(
    paper.figures.lines_by_threshold(by_threshold, mrem),
    "five-lines",
    "The Wells score: the five lines of a bivariate fit to one threshold alone (circles).",
    alt="For each threshold, five bivariate curves, three running downhill, beside the MREM curve.",
)

# %% [markdown]
# ## The summary curve and its area
#
# The summary curve is the typical study's line, turned back into proportions. The area under it
# (AUC) is its average sensitivity over all false-positive rates $x$. It is also the chance that a
# diseased person looks more suspect than a healthy one, if the score could be graded ever finer:
#
# $$\text{AUC} = \int_0^1 \operatorname{expit}(\alpha + \beta \operatorname{logit} x)\, dx.$$


# %% tags=["lesson"]
def sensitivity(x):
    return expit(fitted.alpha + fitted.beta * logit(x))


area, _ = integrate.quad(sensitivity, 0, 1)
assert np.isclose(area, mrem["auc"].estimate)

between_thresholds, _ = integrate.quad(sensitivity, *expit(typical_xi))
print(f"Area {area:.3f}, of which {between_thresholds:.3f} between the thresholds.")

# %% jupyter={"source_hidden": true}
report = review.thresholds
curve_caption = """**A:** the summary curve. The confidence band is for that curve, and the
    prediction band for the curve of a new study. **B:** each study's observed points, and its own
    curve as the model estimates it."""
page.figure(
    plots.summary_and_studies(mrem),
    "wells",
    f"The Wells score. {curve_caption}",
    alt=f"A summary ROC curve and the studies' own curves: {report.headline(mrem)}.",
    cover=True,
)
page.say(f"""
    Beyond the typical study's two thresholds the curve rests on the line staying straight, and
    {percent(1 - between_thresholds / area, 0)} of the area lies there. So report the accuracy at
    each threshold as well. The prediction band in @fig:wells shows how differently the score may
    work in the next clinic.

    > **How to report it.** {report.methods_paragraph(mrem)} {report.results_paragraph(mrem)}
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# The synthetic table `thresholds.csv`, among the templates, holds eight studies of a score with
# three categories. You want to rule disease *out*. Fit the MREM, choose the threshold for that job,
# and give the lower 95% limit of its sensitivity.
#
# *Hint:* ruling out needs few missed cases. `metalib.fit_thresholds` numbers the strictest
# threshold 1.

# %% tags=["exercise"]
synthetic = metalib.read(DATA / "templates" / "thresholds.csv")
answer = None

# %% tags=["solution"]
synthetic = metalib.read(DATA / "templates" / "thresholds.csv")
answer = metalib.fit_thresholds(synthetic)["sensitivity[2]"].lower

# %% tags=["exercise"]
check_answer("new-score", answer)

# %% [markdown] tags=["solution"]
# The looser threshold misses fewer cases, and pays in specificity. Both thresholds come from one
# model, so they lie on one curve. Separate analyses of each would not promise that.

# %% [markdown]
# ## Any number of cut-offs
#
# The MREM needs a parameter for each threshold, which suits a score with a few categories. A
# measurement is different. Studies of **exhaled nitric oxide** as a test for asthma each cut it
# where they liked, in parts per billion (ppb).

# %% tags=["lesson"]
feno = metalib.load("feno_all_cutoffs")
feno[["study", "threshold"]].nunique().to_frame("Different values")

# %% [markdown]
# Such cut-offs are numbers, and we can use that. Suppose that the logarithm of the result has a
# logistic distribution, with one location $m$ and scale $s$ among the diseased, and another pair
# among the healthy. The chance of a positive result at any cut-off $c$ is then
#
# $$\operatorname{expit}\left(\frac{m - \log c}{s}\right).$$
#
# The locations and scales vary between studies, and the counts between a study's cut-offs are
# multinomial, as before. This *continuous model* is not in the paper, but its ROC curve is again a
# straight line in logits. Its best cut-off is the one with the largest sum of sensitivity and
# specificity, which values a point of each equally.

# %% tags=["lesson"]
continuous = metalib.fit_thresholds(feno, level=level)


def positive(cutoff, group):
    m, s = (continuous[f"{term}[{group}]"].estimate for term in ("location", "scale"))
    return expit((m - np.log(cutoff)) / s)


cutoffs = np.arange(5, 100, 0.01)
best = cutoffs[np.argmax(positive(cutoffs, "diseased") - positive(cutoffs, "healthy"))]
assert np.isclose(best, continuous["best_cutoff"].estimate, atol=0.01)
print(f"The best cut-off is {best:.1f} ppb.")

# %% jupyter={"source_hidden": true}
page.figure(
    plots.rates_by_cutoff(continuous, "Cut-off (ppb)"),
    "cut-offs",
    "Exhaled nitric oxide: the continuous model, over the points that each study reports.",
    alt="Sensitivity falls and specificity rises with the cut-off, and studies scatter widely.",
)
page.notes(continuous.notes)

# %% [markdown]
# To fit the MREM we must pick a few cut-offs, and lose the studies that report none of them. Does
# that matter? We set the two models side by side, first on the same studies.

# %% tags=["lesson"]
chosen = feno.study.isin(feno.study[feno.threshold.isin([10, 20, 30])])
on_three = metalib.fit_thresholds(feno[chosen], thresholds="10,20,30")
on_same = metalib.fit_thresholds(feno[chosen], model="continuous")

headings = ["Studies", "Sensitivity at 30", "Specificity at 30", "Area"]
compared = pd.DataFrame(columns=headings, dtype=float)
at_30 = on_three.summary_points().iloc[0]  # the strictest threshold
compared.loc["MREM"] = [on_three.studies, *at_30, on_three["auc"].estimate]
for label, fit in {"Continuous, same": on_same, "Continuous, all": continuous}.items():
    compared.loc[label] = [fit.studies, *fit.rates([30]).estimate, fit["auc"].estimate]
compared.astype({"Studies": int}).round(2)

# %% jupyter={"source_hidden": true}
reported = feno[~chosen].groupby("study").size()
page.say(f"""
    On the same studies the two models agree. What raises the area from
    {number(on_same["auc"].estimate)} to {number(continuous["auc"].estimate)} is the other
    {len(reported)} studies, of which {(reported == 1).sum()} report a single cut-off, and none a
    round 10, 20 or 30. Their patients may differ. But a study that reports only the cut-off
    that worked best in its own data flatters the test, and neither model corrects for that. Use
    every row, and also show the result without such studies.
""")

# %% [markdown]
# ## Part two: the paper's analyses, rerun
#
# The lesson ends here. What follows uses the library to analyse real studies in full, to redo what
# can be redone of the paper's two examples, and to test the model by simulation. The lesson always
# uses its own examples; a table given as `data` takes their place in the next section.
#
# ## The analysis in full

# %%
if thresholds and not data:
    raise metalib.InputError("thresholds picks the cut-offs of your own table. Give it as data.")
sources = {"The Wells score": DATA / "wells.csv", "Exhaled nitric oxide": DATA / "feno.csv"}
if data:
    sources = {"The test": Path(data).expanduser()}

options = {"thresholds": thresholds, "level": level}
tables, curves, covariances = {}, {}, {}
for name, path in sources.items():
    tables[name] = metalib.read(path, "thresholds", sheet=sheet, columns=columns, encoding=encoding)
    curves[name] = metalib.fit_thresholds(tables[name], model="mrem", **options)
    if curves[name].has_curve:
        covariances[name] = paper.claims.fit_each_covariance(tables[name], **options)

# %% jupyter={"source_hidden": true}
if not data:
    page.say("""
        Beside the Wells score we take those studies of exhaled nitric oxide that report all three
        cut-offs of 30, 20 and 10 ppb. Some of their cells are empty.
    """)
for at, (name, fit) in enumerate(curves.items()):
    page.say(f"### {name}")
    review.sections.reading(tables[name], fit.notes, own=bool(data))
    if fit.has_curve:
        page.say(f"""
            The MREM gives {report.headline(fit)}. Its slope is {number(fit["beta"].estimate)}
            ({percent(level, None)} CI {limits(fit["beta"])}), where 1 would make the curve
            symmetric. {report.tests_sentence(fit.likelihood_ratio_tests())}
        """)
    page.table(
        report.thresholds_table(fit),
        f"thresholds-{at}",
        f"""{name}: accuracy at each threshold in the typical study, with {percent(level, None)}
        intervals.""",
    )
    if not fit.has_curve:
        continue
    # The lesson has drawn the Wells score's figures.
    if data or at:
        page.figure(
            plots.summary_and_studies(fit),
            f"curve-{at}",
            f"{name}. {curve_caption}",
            alt=f"A summary ROC curve and the studies' own curves: {report.headline(fit)}.",
        )
        if by_threshold := paper.claims.lines_at_each_threshold(tables[name], **options):
            page.figure(
                paper.figures.lines_by_threshold(by_threshold, fit),
                f"lines-{at}",
                f"{name}: the five lines of a bivariate fit to one threshold alone (circles).",
                alt="For each threshold, five bivariate curves beside the same MREM curve.",
            )
            page.say(f"""
                Had we kept only one threshold, the area could have been anything from
                {limits(paper.tables.area_range(*by_threshold.values()))}, depending on the
                threshold and the line (@fig:lines-{at}).
                {paper.tables.improper_sentence(by_threshold)}
            """)
    page.table(
        report.covariances_table(covariances[name]),
        f"covariances-{at}",
        f"{name}: other covariances of a study's thresholds, and a random slope.",
        note="""A lower Akaike information criterion (AIC) is better. Compound is the lesson's
        model. Forms that add nothing, or too many parameters, for this many thresholds are left
        out.""",
    )
if all(fit.has_curve for fit in curves.values()):
    page.say("### The parameters\n\n@tab:parameters gives the fitted models in full.")
    page.table(
        report.parameters_table(curves), "parameters", "MREM estimates, with standard errors."
    )

# %% tags=["review"] jupyter={"source_hidden": true}
review.covariates_section(tables[name], curves[name], covariate, formula, thresholds=thresholds)

# %% [markdown]
# ## What follows from the paper's estimates
#
# Hamza and colleagues (2009) proposed the MREM with two examples: fine-needle aspiration cytology
# (FNAC) of breast lumps, and the CAGE questionnaire for alcohol problems. Neither study table is
# shipped. But the five lines, every area and the sensitivities follow from the printed estimates
# by the lesson's formulas, so those can be recomputed.

# %%
printed = {name: paper.claims.printed_lines(name) for name in ("FNAC", "CAGE")}

# %% jupyter={"source_hidden": true}
in_primary_care = printed["CAGE"].assign(α=lambda lines: lines["α"] + lines["γ"])
panels = {
    "FNAC": printed["FNAC"],
    "CAGE, other care": printed["CAGE"],
    "CAGE, primary care": in_primary_care,
}
page.figure(
    paper.figures.line_panels(
        {title: lines[["α", "β"]].T.to_dict("list") for title, lines in panels.items()}, lowest=50
    ),
    "printed",
    "The paper's Figures 1 and 3, redrawn from its printed estimates (upper half only).",
    alt="For FNAC the five bivariate curves fan out around the MREM curve. For CAGE they lie "
    "close together, a little above it.",
)
page.table(
    paper.tables.recomputed_table(printed),
    "printed",
    "The paper's Tables 3 and 4, recomputed from its printed estimates.",
    note="""The MREM's $\\alpha$, $\\beta$ and $\\gamma$ are as printed. $\\gamma$ is the shift of
    the intercept in primary care.""",
)
fnac_slopes, areas = printed["FNAC"]["β"].drop("mrem"), printed["FNAC"].AUC.drop("mrem")
mrem_line = printed["FNAC"].loc["mrem"]
page.say(f"""
    For FNAC, the same bivariate fit gives slopes from {number(fnac_slopes.min())} to
    {number(fnac_slopes.max())}, and areas from {number(areas.min())} to {number(areas.max())}
    (@fig:printed and @tab:printed). For CAGE the choice matters little, because its cloud is long
    and thin. Our areas are exact. The paper's are mostly a little smaller, and come back if the
    curve is replaced by 50 straight pieces: for the FNAC MREM that gives
    {number(paper.claims.coarse_area(mrem_line["α"], mrem_line["β"]), 3)} in place of
    {number(mrem_line.AUC, 3)}. @tab:printed-rates gives the MREM's points on these curves.
""")
page.table(
    paper.tables.recomputed_rates(printed),
    "printed-rates",
    "The MREM's printed specificities (%), and the sensitivities (%) that follow from them.",
)

# %% [markdown]
# ## The paper's two analyses, step by step

# %%
given = {
    name: Path(path).expanduser() for name, path in {"FNAC": fnac, "CAGE": cage}.items() if path
}
examples = {
    "FNAC": paper.scenarios.synthetic_fnac(seed),
    "CAGE": paper.scenarios.synthetic_cage(seed),
}
examples |= {name: metalib.read(path, "thresholds") for name, path in given.items()}
analyses = {name: paper.claims.analyse(name, table, level) for name, table in examples.items()}

# %% jupyter={"source_hidden": true}
called = {name: name if name in given else f"Synthetic {name}" for name in examples}
if missing := [name for name in examples if name not in given]:
    page.say(f"""
        > **The {joined(missing)} studies in this section are synthetic.** They are drawn from the
        > paper's MREM estimates, with study sizes of our choosing, and reproduce nothing. The FNAC
        > counts are in the paper's additional file 1, and the CAGE counts in Aertgeerts and
        > colleagues (2004). Type them in as `study, diseased_1, …, healthy_1, …`, with category 1
        > the most suggestive of disease and, for CAGE, a column `primary_care` of ones and zeros.
        > Then build with `-p fnac FILE -p cage FILE`, and the ledger compares every estimate.
    """)

# %% jupyter={"source_hidden": true}
first = analyses["FNAC"]
page.say(f"""
    ### {called["FNAC"]} studies

    First count suspect results as positive, and fit the bivariate model to the
    {first.mrem.studies} two-by-two tables. Its five lines have areas from
    {limits(paper.tables.area_range(first.lines))} (@tab:fnac). Then fit the MREM to all
    three categories. The second threshold settles the slope, and gives every study a curve of its
    own (@fig:fnac). {report.tests_sentence(first.tests)}
""")
page.notes(paper.tables.notes_of(first.lines, first.mrem))
page.table(
    paper.tables.lines_table(first.lines, first.mrem),
    "fnac",
    f"{called['FNAC']} studies: the five bivariate lines and the MREM, as in the paper's Table 3.",
)
page.figure(
    plots.summary_and_studies(first.mrem),
    "fnac",
    f"{called['FNAC']} studies. Panel B corresponds to the paper's Figure 2.",
    alt="A summary ROC curve with its bands, and a curve for each study, all of the same shape.",
)

# %% jupyter={"source_hidden": true}
second = analyses["CAGE"]
settings = {
    label: second.mrem.at({"primary_care": z}) for z, label in enumerate(paper.claims.SETTINGS)
}
shift = second.mrem["coefficient[alpha,primary_care]"]
page.say(f"""
    ### {called["CAGE"]} studies

    CAGE has five scores, so four thresholds; the bivariate fit counts two or more as positive. Both
    models now let the intercept shift by $\\gamma$ in primary care (@tab:cage). In the MREM that
    shift is {number(shift.estimate)} ({percent(level, None)} CI {limits(shift)}), which takes the
    area from {number(settings["other care"]["auc"].estimate, 3)} to
    {number(settings["primary care"]["auc"].estimate, 3)}.
    {report.tests_sentence(second.tests)} A variance cannot be negative, so the second $p$ comes
    from an equal mixture of $\\chi^2_0$ and $\\chi^2_1$.
""")
page.notes(paper.tables.notes_of(second.lines, second.mrem))
page.table(
    paper.tables.lines_table(second.lines, settings["other care"]),
    "cage",
    f"{called['CAGE']} studies, outside primary care, as in the paper's Table 4.",
)
page.table(
    report.thresholds_table(settings["primary care"]),
    "cage-thresholds",
    f"{called['CAGE']} studies, in primary care: accuracy with {percent(level, None)} intervals.",
)

# %% [markdown]
# ## Does the MREM find the true curve? A simulation
#
# Real studies cannot say which curve is right. So we draw synthetic ones from a known curve, and
# give the MREM all their thresholds and the bivariate model only one.

# %%
replications = replications_for(replications, quick)
simulation = metalib.simulate(
    paper.scenarios.SCENARIOS, replications=replications, seed=seed, level=level
)

# %% jupyter={"source_hidden": true}
truth = paper.scenarios.SCENARIOS[0]
page.figure(
    paper.figures.line_panels(
        {
            f"Covariance of α and Δ: {number(s.cov_alpha_delta)}": s.population_lines()
            | {"mrem": (s.alpha, s.beta)}
            for s in paper.scenarios.SCENARIOS
        },
        reference="True curve",
    ),
    "truth",
    "Where the five bivariate lines would end up with endlessly many synthetic studies.",
    alt="With no covariance, one of the five lines lies on the true curve. With a negative "
    "covariance, that line misses it.",
)
page.table(
    paper.tables.simulation_table(simulation),
    "simulation",
    f"Errors in {replications:,} synthetic meta-analyses per scenario (Monte Carlo SEs).",
    note=f"""Each has {truth.studies} studies of about {truth.diseased} diseased and {truth.healthy}
    healthy people, with two thresholds; the bivariate lines use the second. The sensitivity is read
    at a specificity of {percent(paper.scenarios.SPECIFICITY, 0)}. Improper curves are left out of
    the errors.""",
)
coverage = simulation.query("statistic == 'coverage'")
converged = simulation.query("statistic == 'converged' and method == 'mrem'")
biases = simulation.query("statistic == 'bias' and term == 'sensitivity'").assign(
    size=lambda found: found.value.abs()
)
worst = 100 * biases.groupby(biases.method == "mrem")["size"].max()
page.say(f"""
    The two scenarios share one true curve. In the first, a study's thresholds are unrelated to its
    intercept, which is just what the $\\eta$ on $\\xi$ line assumes, and that line is right
    (@fig:truth). In the second it is wrong, and nothing in the two-by-two tables would say so. At a
    specificity of {percent(paper.scenarios.SPECIFICITY, 0)}, the MREM's sensitivity is biased by
    at most {number(worst[True], 1)} points, against up to {number(worst[False], 0)} for
    the bivariate lines (@tab:simulation). Its {percent(level, None)} intervals
    for $\\alpha$, $\\beta$ and the area held the truth in {percent(coverage.value.min(), 0)} to
    {percent(coverage.value.max(), 0)} of data sets (Monte Carlo standard error up to
    {number(100 * coverage.mcse.max(), 1)} points). Of the {converged.sets.sum():,} fits,
    {round((converged.value * converged.sets).sum()):,} converged.
""")

# %% [markdown]
# ## The paper's numbers and ours

# %%
real = {name: analyses[name] for name in given}
ledger = paper.claims.ledger(real) if data is None and level == 0.95 else []

# %% jupyter={"source_hidden": true}
if ledger and missing:
    page.say(f"""
        Without the {joined(missing)} counts, "reproduced" means only that a number follows from the
        paper's other printed numbers, within their rounding. The fits are unchecked.
    """)
fits = dict(curves)
for name, both in analyses.items():
    fits |= {f"{called[name]}, bivariate": both.bivariate, f"{called[name]}, MREM": both.mrem}
page.record(
    fits={label: fit.to_dict() for label, fit in fits.items()},
    ledger=ledger,
    seeds={"simulation and synthetic data": seed},
    data=sources | given | {"Nitric oxide, all cut-offs": DATA / "feno_all_cutoffs.csv"},
    used={"replications": replications},
)

# %% [markdown]
# ## Methods and sources
#
# The MREM is fitted by maximum likelihood, with each study's intercept and all its thresholds
# integrated out by adaptive quadrature. Normal thresholds can cross, and the likelihood is zero
# where they do; the nodes are placed so as to respect that edge. Intervals are Wald intervals. The
# bands are pointwise, and beyond the outermost thresholds both they and the area rest on the line
# staying straight.
#
# - Hamza TH, Arends LR, van Houwelingen HC, Stijnen T. Multivariate random effects meta-analysis
#   of diagnostic tests with multiple thresholds. *BMC Med Res Methodol* 2009;9:73.
# - The Wells counts are those analysed by Cerullo and colleagues (*Res Synth Methods*
#   2022;13:595), who credit Novielli and colleagues, summed over the D-dimer result.
# - The nitric oxide counts are from Schneider and colleagues (2017), as the R package diagmeta
#   gives them. A study there is one group of patients, and some papers have several.

# %% tags=["summary"] jupyter={"source_hidden": true}
page.say(f"""
    A test's ROC curve shows how much sensitivity is gained, and specificity lost, as its threshold
    for a positive result is loosened. Most reviews draw that curve through one point from each
    study. The paper's model uses all the thresholds that the studies report.

    - **One threshold leaves the curve open.** The paper's fit to one threshold of breast cytology
      (FNAC) allows areas under the curve from {number(areas.min())} to {number(areas.max())}, by an
      untestable choice of line.
    - **Two or more settle it.** In synthetic studies the model of all thresholds missed the
      sensitivity at {percent(paper.scenarios.SPECIFICITY, 0)} specificity by at most
      {number(worst[True], 1)} points on average, and the lines through one threshold by up to
      {number(worst[False], 0)}.
    - **The Wells score for deep vein thrombosis** has {report.headline(mrem)}, in
      {mrem.studies} studies.
    - **Exhaled nitric oxide for asthma** is reported at {feno.threshold.nunique()} different
      cut-offs. A continuous model uses them all, and puts the best at {number(best, 0)} parts per
      billion ({percent(level, None)} CI {limits(continuous["best_cutoff"], 0)}).
""")
if data:
    page.say(f"The test in {page.text(Path(data).name)} has {report.headline(curves['The test'])}.")
if unchecked := sum(entry["verdict"] == "no_data" for entry in ledger) if missing else 0:
    page.say(f"""
        We do not have the paper's {joined(missing)} counts, so {unchecked} of its numbers cannot be
        checked, and we show its analyses on synthetic stand-ins.
    """)
