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
from metalib.notebook import (
    DATA,
    Conclusions,
    Slider,
    ask,
    at_threshold,
    check_answer,
    check_seed,
    explore,
    joined,
    limits,
    number,
    p_value,
    page,
    percent,
    plots,
    replications_for,
    review,
    with_interval,
)
from metalib.notebook import hamza2009 as paper

plots.use_style()
check_seed(seed)
replications = replications_for(replications, quick)
conclude = Conclusions(strict=data is None and level == 0.95 and replications >= 200)
report = review.thresholds

# %% [markdown]
# ## The question
#
# Many tests give more than a yes or a no: a score, a concentration, a grade. Each threshold turns
# the result into a two-by-two table, and moving the threshold traces the test's ROC curve. What is
# that curve in a typical study? After this lesson you will be able to:
#
# - explain why one point from each study cannot determine the curve;
# - pool all the thresholds in one model, and read off the accuracy at each;
# - check whether the result rests on one study, or on one slope for all, and report it.
#
# The paper's own study tables are not available, so we learn its model on other real data. The
# **Wells score** sorts people with a suspected deep vein thrombosis into high (1), moderate (2) and
# low (3) risk. Each study counts how many people with and without a thrombosis fell into each
# category.

# %% tags=["lesson"]
wells = metalib.load("wells")
wells.set_index("study").astype(int)

# %% [markdown]
# ## Each study has a line
#
# Take study 2 alone. Its three categories give two thresholds. Threshold 1 is the strict one, which
# calls only high risk positive. Threshold 2 calls moderate risk positive too, and so gains
# sensitivity at the price of more false positives (one minus the specificity).

# %% tags=["lesson"]
diseased = wells.filter(like="diseased").to_numpy()
healthy = wells.filter(like="healthy").to_numpy()


def share_positive(counts):
    shares = counts / counts.sum(axis=-1, keepdims=True)
    return shares.cumsum(axis=-1)[..., :2]  # category 1, then 1 and 2


study_2 = pd.DataFrame(index=["Threshold 1", "Threshold 2"])
study_2["Sensitivity"] = share_positive(diseased[1])
study_2["False-positive rate"] = share_positive(healthy[1])
study_2.round(2)

# %% [markdown]
# On the logit scale, write $\eta$ (eta) for the sensitivity and $\xi$ (xi) for the false-positive
# rate. We take an ROC curve to be a straight line on that scale, $\eta = \alpha + \beta\xi$. A
# larger $\alpha$ lifts the whole curve, and $\beta$ says how fast sensitivity is gained as the
# threshold is loosened. Each Wells study shows two points of its line.

# %% tags=["lesson"] alt="Each study's two points are joined by a rising line. Study 9's line lies far below the rest. The points of either threshold alone form a shapeless cloud."
points = pd.DataFrame({"study": wells.study.repeat(2)})
points["Threshold"] = ["1", "2"] * len(wells)
points["xi"] = logit(share_positive(healthy)).ravel()
points["eta"] = logit(share_positive(diseased)).ravel()

ax = sns.lineplot(points, x="xi", y="eta", units="study", estimator=None, color="0.8")
sns.scatterplot(points, x="xi", y="eta", hue="Threshold", style="Threshold", zorder=3)
ax.text(*points.query("study == '9'")[["xi", "eta"]].mean(), "  Study 9", va="top")
ax.set(xlabel="ξ, logit false-positive rate", ylabel="η, logit sensitivity")
plt.show()

# %% [markdown]
# Every line rises, as it must. **Study 9 stands apart**: at both thresholds it calls a larger share
# of the healthy positive than of the diseased. We keep it, and will see what rests on it.
#
# Now cover the grey lines and the crosses, and look at the dots alone. They do not rise, and give
# no hint of the slopes. Yet one point from each study is all that the usual bivariate analysis
# sees. The next figure shows why more such points would not help.

# %% jupyter={"source_hidden": true}
conclude.check(
    (points.eta < points.xi) == (points.study == "9"),
    "Study 9 calls a larger share of the healthy positive than of the diseased.",
)
strict = points.query("Threshold == '1'")
conclude.check(strict.xi.corr(strict.eta) < 0, "The dots do not rise.")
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
# Complete this function, which returns the intercept and the slope of one study's own line. It is
# given two arrays of three counts, such as 30, 12 and 4 of the diseased and 15, 55 and 84 of the
# healthy. Fill in the two blanks.
#
# *Hint:* `eta[0]` is $\eta$ at threshold 1, and `eta[1]` at threshold 2.


# %% tags=["exercise"]
def own_line(diseased, healthy):
    eta = logit(np.cumsum(diseased)[:2] / sum(diseased))
    xi = ...  # the same for the healthy
    beta = ...  # the rise in eta, over the rise in xi
    alpha = eta[0] - beta * xi[0]  # the line goes through the first point
    return alpha, beta


answer = own_line


# %% tags=["solution"]
def own_line(diseased, healthy):
    eta = logit(np.cumsum(diseased)[:2] / sum(diseased))
    xi = logit(np.cumsum(healthy)[:2] / sum(healthy))
    beta = (eta[1] - eta[0]) / (xi[1] - xi[0])
    alpha = eta[0] - beta * xi[0]
    return alpha, beta


answer = own_line

# %% tags=["exercise"]
check_answer("own-line", answer)

# %% [markdown] tags=["solution"]
# Two points from the same people fix a slope, with no assumption about how studies differ. The
# model that we are heading for pools this kind of evidence, and allows for the noise in each point.

# %% [markdown]
# ## Five lines through one cloud
#
# Suppose that the studies had reported threshold 1 only. The bivariate model describes that cloud
# of dots by its centre, its two variances between studies, $\tau_\xi^2$ and $\tau_\eta^2$, and
# their correlation $\rho$. The obvious line through a cloud is the regression of $\eta$ on $\xi$,
# whose slope is $\rho\,\tau_\eta / \tau_\xi$. But four other lines have been offered as "the"
# summary curve, and the library gives all five. We also fit them without study 9.

# %% tags=["lesson"]
bivariate = metalib.fit_accuracy(at_threshold(wells, 1), level=level)
var_eta, var_xi = np.diag(bivariate.between)
rho = -bivariate["rho"].estimate  # ξ is minus the logit of specificity

five_lines = metalib.summary_lines(bivariate).tidy().estimate
assert np.isclose(rho * np.sqrt(var_eta / var_xi), five_lines["beta[eta_on_xi]"])

others = wells[wells.study != "9"]
refitted = bivariate.refit(at_threshold(others, 1))
without_9 = metalib.summary_lines(refitted).tidy().estimate
slopes = pd.DataFrame({"All studies": five_lines, "Without study 9": without_9})
slopes = slopes.filter(like="beta", axis=0)
slopes.index = ["η on ξ", "ξ on η", "D on S", "Rutter and Gatsonis", "Major axis"]
slopes.rename_axis(columns="Slope").round(2)

# %% [markdown]
# One fit gives five answers, which do not even agree on the sign. A line that slopes downwards is
# *improper*: no test loses sensitivity when its threshold is loosened. The downhill lines are study
# 9's doing. Without it all five rise, but the steepest is still over five times the shallowest.
#
# Which is right? Each line makes its own assumption about how good a study's curve is, $\alpha_i$,
# and where on that curve the study chose to operate, $\xi_i$. The regression of $\eta$ on $\xi$
# assumes that the two are unrelated, and each other slope implies another *assumed correlation*
# between them. All fit the cloud equally well, however many studies there are.

# %% jupyter={"source_hidden": true}
conclude.check(
    slopes["All studies"].min() < 0 < slopes["All studies"].max(),
    "The five answers do not agree on the sign.",
)
conclude.check(
    0 < 5 * slopes["Without study 9"].min() < slopes["Without study 9"].max(),
    "Without study 9 all five rise, but the steepest is over five times the shallowest.",
)

# %% [markdown] tags=["optional"]
# #### Optional: the five slopes, and what each assumes
#
# With the covariance $\tau_{\xi\eta} = \rho\,\tau_\xi\tau_\eta$, the slopes are
#
# $$\begin{aligned}
# &\eta \text{ on } \xi\text{:} && \tau_{\xi\eta} / \tau_\xi^2 \\
# &\xi \text{ on } \eta\text{:} && \tau_\eta^2 / \tau_{\xi\eta} \\
# &\text{D on S:} && (\tau_\eta^2 + \tau_{\xi\eta}) / (\tau_\xi^2 + \tau_{\xi\eta}) \\
# &\text{Rutter and Gatsonis:} && \tau_\eta / \tau_\xi \\
# &\text{major axis:} && \text{the cloud's longest direction.}
# \end{aligned}$$
#
# D on S regresses the difference $\eta - \xi$ on the sum. If all studies' lines had the slope
# $\beta$, study $i$ would have the intercept $\alpha_i = \eta_i - \beta\xi_i$. So the assumed
# correlation is
#
# $$\rho_{\alpha\xi} = \frac{\tau_{\xi\eta} - \beta\tau_\xi^2}{\tau_\alpha\tau_\xi}, \qquad
#   \tau_\alpha^2 = \tau_\eta^2 - 2\beta\tau_{\xi\eta} + \beta^2\tau_\xi^2.$$

# %% tags=["lesson", "optional"]
cov = rho * np.sqrt(var_xi * var_eta)
longest = np.linalg.eigh([[var_xi, cov], [cov, var_eta]]).eigenvectors[:, -1]

by_hand = pd.Series(name="Slope")
by_hand["η on ξ"] = cov / var_xi
by_hand["ξ on η"] = var_eta / cov
by_hand["D on S"] = (var_eta + cov) / (var_xi + cov)
by_hand["Rutter and Gatsonis"] = np.sqrt(var_eta / var_xi)
by_hand["Major axis"] = longest[1] / longest[0]
assert np.allclose(by_hand, five_lines.filter(like="beta"))

var_alpha = var_eta - 2 * by_hand * cov + by_hand**2 * var_xi
assumed = (cov - by_hand * var_xi) / np.sqrt(var_alpha * var_xi)
assert np.allclose(assumed, five_lines.filter(like="assumed_correlation"))
pd.DataFrame({"Slope": by_hand, "Assumed correlation": assumed}).round(2)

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
    slope=Slider("Slope β", 0.2, 3, 0.05, 2, stops=[0.2, 0.5, 0.8, 1.1, 1.5, 2, 3]),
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
# from each other, so that one unusual study can turn it round.

# %% jupyter={"source_hidden": true}
at_2 = [paper.claims.lines_at_each_threshold(table)[2] for table in (wells, others)]
conclude.check(
    at_2[0]["beta[eta_on_xi]"].estimate < 0 < at_2[1]["beta[eta_on_xi]"].estimate,
    "It runs downhill again, and one unusual study can turn it round.",
)

# %% [markdown]
# ## A model for all thresholds
#
# The paper's multivariate random-effects model (MREM) writes down the picture with the grey lines.
# It gives study $i$ a line of its own, and a place on it for each threshold $j$:
#
# $$\eta_{ij} = \alpha_i + \beta\,\xi_{ij}, \qquad \xi_{ij} = \mu_j + \Delta_i + \delta_{ij}.$$
#
# The intercept $\alpha_i$ says how well the test does in that study. Threshold $j$ usually lies at
# $\mu_j$. $\Delta_i$ moves all the study's thresholds together, and $\delta_{ij}$ moves each on its
# own. All three effects are normal between studies, and $\alpha_i$ may be correlated with
# $\Delta_i$. For now every study has the same slope; we test that below.
#
# That makes eight parameters. In the library, `xi[1]` and `xi[2]` are the $\mu_j$, `var_delta` is
# the variance of $\Delta$, and `var_residual` that of $\delta$.

# %% tags=["lesson"]
mrem = metalib.fit_thresholds(wells, interval="small_sample", level=level)

terms = ["alpha", "beta", "xi[1]", "xi[2]"]
terms += ["var_alpha", "var_delta", "cov_alpha_delta", "var_residual"]
fitted = mrem.tidy().estimate[terms]
fitted.to_frame().round(2)

# %% jupyter={"source_hidden": true}
tie = fitted.cov_alpha_delta / np.sqrt(fitted.var_alpha * (fitted.var_delta + fitted.var_residual))
page.say(f"""
    With two points from each study the data do choose a slope, near {number(fitted.beta, 1)}
    (@fig:five-lines). The correlation that each of the five lines had to assume is now estimated
    too, at {number(tie)}.
    {conclude(tie < 0, "Studies with better curves tend to call fewer healthy people positive.")}
""")
page.figure(
    paper.figures.lines_by_threshold(paper.claims.lines_at_each_threshold(wells), mrem),
    "five-lines",
    """The Wells score: the five lines of a bivariate fit to one threshold alone (circles), and the
    MREM's curve from both.""",
    alt="For each threshold, five bivariate curves, three running downhill, beside the MREM curve.",
)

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
# means, beside what study 2 observed.


# %% tags=["lesson"]
def category_chances(logits):
    return np.diff(expit(logits), prepend=0, append=1)


typical_xi = fitted[["xi[1]", "xi[2]"]].to_numpy()
typical_eta = fitted.alpha + fitted.beta * typical_xi
assert np.isclose(expit(typical_eta[1]), mrem["sensitivity[2]"].estimate)

chances = pd.DataFrame(columns=["High", "Moderate", "Low"], dtype=float)
chances.loc["Diseased, typical study"] = category_chances(typical_eta)
chances.loc["Diseased, study 2"] = diseased[1] / diseased[1].sum()
chances.loc["Healthy, typical study"] = category_chances(typical_xi)
chances.loc["Healthy, study 2"] = healthy[1] / healthy[1].sum()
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
# quasi-random draws, which cover the normal distribution more evenly than random ones. Fitting the
# model means finding the eight parameters that make the product of all the $L_i$ largest.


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
print(f"Study 2's likelihood is {chance.mean():.2e}.")

# %% [markdown]
# The draws count very unequally. Those near the study's observed points are the likeliest to have
# given its counts.

# %% tags=["lesson"] alt="A wide, pale cloud of possible studies, with a small dark patch around study 2's observed point."
draws = pd.DataFrame({"xi": xi[:, 0], "eta": eta[:, 0], "fit": chance / chance.max()})
draws = draws[:5000].sort_values("fit")

shades = "blend:0.85,C0,black"
ax = sns.scatterplot(draws, x="xi", y="eta", hue="fit", palette=shades, s=12, lw=0)
ax.plot(*points[["xi", "eta"]].iloc[2], "+", color="C1", ms=12, label="Observed")
ax.set(xlabel="ξ at threshold 1", ylabel="η at threshold 1")
ax.legend(title="Relative chance\nof the counts", loc=(1, 0.25))
plt.show()

# %% jupyter={"source_hidden": true}
needed = np.mean(np.sort(chance)[::-1].cumsum() < chance.sum() / 2)
page.say(f"Half of the likelihood comes from {percent(needed, 1)} of the possible studies.")

# %% [markdown] tags=["optional"]
# #### Optional: the likelihood of all the studies
#
# The studies are independent, so their log-likelihoods add. The library takes each average by a
# faster and more exact rule. We check its log-likelihood, to within the noise of our draws, and
# that other slopes do worse.


# %% tags=["lesson", "optional"]
def log_likelihood(p):
    eta, xi = possible_studies(p)
    studies = zip(diseased, healthy, strict=True)
    chances = [chance_of(d, eta) * chance_of(h, xi) for d, h in studies]
    return np.log(np.mean(chances, axis=1)).sum()


tried = pd.DataFrame([fitted] * 5, index=[-0.3, -0.15, 0, 0.15, 0.3])
tried["beta"] += tried.index
tried["log-likelihood"] = tried.apply(log_likelihood, axis=1)

assert np.isclose(tried["log-likelihood"][0], mrem.log_likelihood, atol=0.3)
assert tried["log-likelihood"].idxmax() == 0
tried[["beta", "log-likelihood"]].rename_axis(columns="Change in slope").round(2)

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
page.say(f"""
    Beyond the typical study's two thresholds the curve rests on the line staying straight, and
    {percent(1 - between_thresholds / area, 0)} of the area lies there. So report the accuracy at
    each threshold as well.
""")

# %% [markdown]
# ## Two checks before reporting
#
# The grey lines were not parallel, and one lay far below the rest. So we fit the model again with a
# *random slope*, which gives each study its own $\beta_i$, and fit both models without study 9.
# With so few studies the usual Wald intervals are too narrow, so all of these are small-sample
# ones.

# %% tags=["lesson"]
random_slope = mrem.refit(random_slope=True)
checks = {"One slope": mrem, "Random slope": random_slope}
checks["One slope, without study 9"] = mrem.refit(others)
checks["Random slope, without study 9"] = random_slope.refit(others)

# The likelihood-ratio test. A variance cannot be negative, which halves its p.
gain = random_slope.log_likelihood - mrem.log_likelihood
p_slope = stats.chi2.sf(2 * gain, df=1) / 2
assert np.isclose(p_slope, mrem.likelihood_ratio_tests().p["random_slope"])

paper.tables.checks_table(checks)

# %% jupyter={"source_hidden": true}
one, varying, one_without, varying_without = checks.values()
gain_without = varying_without.log_likelihood - one_without.log_likelihood
slopes_differ = conclude(
    [p_slope < 0.05, stats.chi2.sf(2 * gain_without, df=1) / 2 < 0.05],
    f"**The slopes differ between studies** ({p_value(p_slope)}), with study 9 or without it.",
)
wald = [limits(fit.estimates_with("wald")["beta"]) for fit in (one, varying)]
what_changes = conclude(
    [
        abs(varying["auc"].estimate - one["auc"].estimate) < 0.01,
        varying["beta"].se > one["beta"].se,
        np.ptp(one["beta"][2:]) > 2 * np.ptp(one.estimates_with("wald")["beta"][2:]),
    ],
    f"""Allowing for that hardly moves the area. But the model with one slope overstates what we
    know of the slope: its Wald interval is {wald[0]}, against {wald[1]} for the mean of the random
    slopes. The table's small-sample interval for that model is far wider, since it sees that the
    studies disagree. We report the random slope.""",
)
outlier = conclude(
    one_without["var_alpha"].estimate < one["var_alpha"].estimate / 2,
    "**Study 9 accounts for most of the spread in accuracy.**",
)
page.say(f"""
    {slopes_differ} {what_changes}

    {outlier} Without it, in the model with one slope, the variance of $\\alpha$ goes from
    {number(one["var_alpha"].estimate)} to {number(one_without["var_alpha"].estimate)}, and the area
    from {number(one["auc"].estimate, 3)} to {number(one_without["auc"].estimate, 3)}. Numbers alone
    are no reason to drop a study. Read it again for an error or another kind of patient, and give
    both results. The prediction band in @fig:wells, for the next clinic, includes its influence.
""")
page.figure(
    plots.summary_and_studies(random_slope),
    "wells",
    f"The Wells score, with a random slope. {paper.figures.CURVE_CAPTION}",
    alt=f"A summary ROC curve and the studies' own curves: {report.headline(random_slope)}.",
    cover=True,
)
page.say(f"""
    > **How to report it.** {report.results_paragraph(random_slope)} Without one outlying study, the
    > test had {report.headline(varying_without)}.
    >
    > *Methods.* {report.methods_paragraph(random_slope)}
""")

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# The synthetic table `thresholds.csv`, among the templates, holds eight studies of a score with
# three categories. You want to rule disease *out*. Fit the MREM, choose the threshold for that job,
# and give the lower 95% limit of its sensitivity.
#
# *Hint:* ruling out needs few missed cases. `metalib.fit_thresholds` numbers the strictest
# threshold 1. Eight studies call for `interval="small_sample"`.

# %% tags=["exercise"]
synthetic = metalib.read(DATA / "templates" / "thresholds.csv")
answer = None

# %% tags=["solution"]
synthetic = metalib.read(DATA / "templates" / "thresholds.csv")
answer = metalib.fit_thresholds(synthetic, interval="small_sample")["sensitivity[2]"].lower

# %% tags=["exercise"]
check_answer("new-score", answer)

# %% [markdown] tags=["solution"]
# The looser threshold misses fewer cases, and pays in specificity. Both thresholds come from one
# model, so they lie on one curve. Separate analyses of each would not promise that.

# %% [markdown]
# ## Recap
#
# - Each study has an ROC curve of its own. One point does not show its slope, and a line through
#   the points of many studies rests on an assumption that they cannot check.
# - Two or more thresholds in the same people do show a slope. The MREM pools those slopes, and
#   counts each person once.
# - The area leans on the curve beyond the outermost thresholds, so give the accuracy at each too.
# - Test whether the slopes differ, and refit without any study that stands apart.

# %% tags=["exercise", "questions"] jupyter={"source_hidden": true}
ask(paper.exercises.QUESTIONS)

# %% [markdown]
# ## Part two: the paper's analyses, rerun
#
# The lesson ends here. What follows uses the library to analyse real studies in full, to redo what
# can be redone of the paper's two examples, and to test the model by simulation. The lesson always
# uses its own examples; a table given as `data` takes their place in the next section.
#
# The paper writes $\sigma^2$ for our between-study variances $\tau^2$, and $\bar\xi_j$ for our
# $\mu_j$. The ledger keeps its symbols.
#
# ## The analysis in full

# %%
if thresholds and not data:
    raise metalib.InputError("thresholds picks the cut-offs of your own table. Give it as data.")
sources = {"The Wells score": DATA / "wells.csv", "Exhaled nitric oxide": DATA / "feno.csv"}
if data:
    sources = {"The test": Path(data).expanduser()}

options = {"thresholds": thresholds, "level": level}
small_sample = options | {"interval": "small_sample"}
tables, curves, covariances, correlated = {}, {}, {}, {}
for name, path in sources.items():
    tables[name] = metalib.read(path, "thresholds", sheet=sheet, columns=columns, encoding=encoding)
    curves[name] = metalib.fit_thresholds(tables[name], model="mrem", **small_sample)
    if curves[name].has_curve:
        covariances[name] = paper.claims.fit_each_covariance(tables[name], **small_sample)
        sloped = curves[name].refit(random_slope="correlated")
        covariances[name]["compound, correlated slope"] = None if sloped.simplified else sloped
        correlated |= {} if sloped.simplified else {name: sloped}

# %% jupyter={"source_hidden": true}
if not data:
    page.say("""
        Beside the Wells score we take studies of exhaled nitric oxide as a test for asthma: those
        that report all three cut-offs of 30, 20 and 10 parts per billion (ppb), which are its
        thresholds 1 to 3. Each analysis starts from the paper's model, with one slope. Intervals
        are small-sample ones, and so are wider than the model's standard errors suggest.
    """)
for at, (name, fit) in enumerate(curves.items()):
    page.say(f"### {name}")
    review.sections.reading(tables[name], fit.notes, own=bool(data))
    if fit.has_curve:
        page.say(f"""
            The MREM gives {report.headline(fit)}. Its slope is {number(fit["beta"].estimate)}
            ({percent(level, None)} CI {limits(fit["beta"])}), where 1 would make the curve
            symmetric. {report.tests_sentence(fit.likelihood_ratio_tests())}
            {report.covariances_sentence(covariances[name], f"@tab:covariances-{at}")}
            @tab:thresholds-{at} gives the accuracy at each threshold.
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
            f"{name}. {paper.figures.CURVE_CAPTION}",
            alt=f"A summary ROC curve and the studies' own curves: {report.headline(fit)}.",
        )
        if by_threshold := paper.claims.lines_at_each_threshold(tables[name], **options):
            page.figure(
                paper.figures.lines_by_threshold(by_threshold, fit),
                f"lines-{at}",
                f"""{name}: the five lines of a bivariate fit to one threshold alone (circles), and
                the MREM's curve from all. Lines that coincide hide each other.""",
                alt="For each threshold, five bivariate curves beside the same MREM curve.",
            )
            page.say(f"""
                @fig:curve-{at} shows the curve. Had we kept only one threshold, the area could
                have been anything from
                {limits(paper.tables.area_range(*by_threshold.values()))}, depending on the
                threshold and the line (@fig:lines-{at}).
                {paper.tables.improper_sentence(by_threshold)}
            """)
    page.table(
        report.covariances_table(covariances[name]),
        f"covariances-{at}",
        f"{name}: other covariances of a study's thresholds, and a random slope.",
        note="""A lower Akaike information criterion (AIC) is better. Compound is the paper's
        model. Forms that add nothing, or too many parameters, for this many thresholds are left
        out.""",
    )
if all(fit.has_curve for fit in curves.values()):
    page.say("### The parameters\n\n@tab:parameters gives the fitted models in full.")
    page.table(
        report.parameters_table(curves), "parameters", "MREM estimates, with standard errors."
    )

# %% jupyter={"source_hidden": true}
if correlated:
    findings = [
        paper.tables.slope_finding(name, fit, covariances[name]) for name, fit in correlated.items()
    ]
    page.say(f"""
        ### A slope that is correlated with the rest

        A study's slope may itself go with its intercept and its thresholds. That takes three more
        parameters: the variance of $\\beta$, and its covariances with $\\alpha$ and $\\Delta$. The
        authors could not get this model to converge on their FNAC studies, and suspected a
        correlation of ±1. We write the covariance matrix as $LL^\\top$ and estimate $L$, which
        makes that boundary an ordinary point (@tab:correlated). {" ".join(findings)}
    """)
    page.table(
        report.parameters_table(correlated),
        "correlated",
        'The MREM with `random_slope="correlated"`: estimates, with standard errors.',
    )

# %% tags=["review"] jupyter={"source_hidden": true}
review.covariates_section(tables[name], curves[name], covariate, formula, thresholds=thresholds)

# %% [markdown]
# ## The multinomial as a chain of binomials
#
# Much software for mixed models has a binomial likelihood but no multinomial one. The paper offers
# a way round. Take the categories in turn, and ask how many of the people who are still left fall
# into the next. With $x_j$ people in category $j$, out of $n$, that count is binomial:
#
# $$x_j \mid x_1, \dots, x_{j-1} \sim \operatorname{Binomial}\left(n - x_1 - \dots - x_{j-1},\;
#   \frac{\pi_j}{1 - \pi_1 - \dots - \pi_{j-1}}\right).$$
#
# The last category takes whoever remains, so $J$ categories need $J - 1$ binomials. We multiply
# them for every Wells study, in each of the lesson's possible studies, and average as before.


# %% tags=["lesson"]
def chain_of_binomials(counts, logits):
    chances = category_chances(logits)
    people_left = counts[::-1].cumsum()[::-1]
    chance_left = chances[:, ::-1].cumsum(axis=1)[:, ::-1]
    links = stats.binom.pmf(counts, people_left, chances / chance_left)[:, :-1]
    return np.nan_to_num(links.prod(axis=1))


forms = {"Multinomial": chance_of, "Chain": chain_of_binomials}
likelihoods = pd.DataFrame(index=wells.study, columns=list(forms), dtype=float)
for study, d, h in zip(wells.study, diseased, healthy, strict=True):
    for form, chance_by in forms.items():
        likelihoods.loc[study, form] = np.mean(chance_by(d, eta) * chance_by(h, xi))

assert np.allclose(np.log(likelihoods.Chain), np.log(likelihoods.Multinomial))
totals = np.log(likelihoods).sum()
totals["Library, by quadrature"] = mrem.log_likelihood
assert np.isclose(totals.Chain, mrem.log_likelihood, atol=0.3)
totals.to_frame("Log-likelihood").round(3)

# %% [markdown]
# The two forms give every study the same likelihood, and so would give the same fit. Their gap to
# the library is the noise of our draws. After the first link, a binomial's chance is not the expit
# of a linear predictor, so the software must also accept a nonlinear one.
#
# ## Comparing tests that have different categories
#
# Suppose that some studies assess test A, with three categories, and others test B, with five.
# "Threshold 1" means something else in each, so their sensitivities there cannot be compared. Their
# curves can. The paper proposes a threshold model of its own for each test, and a shift $\gamma$ in
# the intercept:
#
# $$\eta_{ij} = \alpha_i + \gamma c_i + \beta\,\xi_{ij}, \qquad
#   c_i = 1 \text{ for test B, and } 0 \text{ for test A.}$$
#
# With one slope, $e^\gamma$ is the ratio of the two tests' diagnostic odds ratios at any one
# specificity. We have no real studies of this kind, so these are **synthetic**.

# %% tags=["lesson"]
two_tests = paper.scenarios.synthetic_two_tests(seed)
by_test = {"groups": "test", "formula": "test"}  # own thresholds, and own intercept
comparison = metalib.fit_thresholds(two_tests, **by_test, level=level)
gamma = comparison["coefficient[alpha,test[T.B]]"]

odds = {}
for test in "AB":
    at_90 = comparison.curve([0.9], group=test).sensitivity.item()
    odds[test] = at_90 / (1 - at_90) * 0.9 / 0.1
assert np.isclose(odds["B"] / odds["A"], np.exp(gamma.estimate))

comparison.tidy().loc[["coefficient[alpha,test[T.B]]", "auc[A]", "auc[B]"]].round(3)

# %% jupyter={"source_hidden": true}
true_a, true_b = paper.scenarios.TWO_TESTS.values()
true_gamma = true_b.alpha - true_a.alpha
page.figure(
    paper.figures.two_tests(comparison, paper.scenarios.TWO_TESTS),
    "two-tests",
    f"Two synthetic tests, each in {true_a.studies} studies. Numbers mark the thresholds.",
    alt="Two fitted ROC curves beside the true ones, one with two thresholds and one with four.",
)
within_chance = conclude(
    abs(gamma.estimate - true_gamma) < 4 * gamma.se, ", a gap that chance can explain"
)
page.say(f"""
    The model estimates $\\gamma$ at {number(gamma.estimate)} ({percent(level, None)} CI
    {limits(gamma)}; likelihood-ratio test, {p_value(comparison.covariate_tests().p["all"])}). The
    truth is {number(true_gamma)}{within_chance} (@fig:two-tests). If the curves might cross, add
    `slope_formula="test"`. The comparison is indirect: no study has both tests, so in real data any
    other difference between the two sets of studies would pass for one between the tests.
""")

# %% [markdown]
# ## Any number of cut-offs
#
# The MREM needs a parameter for each threshold, which suits a score with a few categories. A
# measurement is different. Studies of **exhaled nitric oxide** as a test for asthma each cut it
# where they liked, in parts per billion (ppb). We now take all of them.

# %% tags=["lesson"]
feno = metalib.load("feno_all_cutoffs")
feno[["study", "threshold"]].nunique().to_frame("Different values")

# %% [markdown]
# Such cut-offs are numbers, and we can use that. Suppose that the logarithm of the result has a
# logistic distribution, with one location $m$ and scale $\sigma$ among the diseased, and another
# pair among the healthy. The chance of a positive result at any cut-off $c$ is then
#
# $$\operatorname{expit}\left(\frac{m - \log c}{\sigma}\right).$$
#
# The locations and scales vary between studies, and the counts between a study's cut-offs are
# multinomial, as before. This *continuous model* is not in the paper, but its ROC curve is again a
# straight line in logits. Its best cut-off is the one with the largest sum of sensitivity and
# specificity, which values a point of each equally.

# %% tags=["lesson"]
continuous = metalib.fit_thresholds(feno, level=level)


def positive(cutoff, group):
    m = continuous[f"location[{group}]"].estimate
    sigma = continuous[f"scale[{group}]"].estimate
    return expit((m - np.log(cutoff)) / sigma)


cutoffs = np.arange(5, 100, 0.01)
best = cutoffs[np.argmax(positive(cutoffs, "diseased") - positive(cutoffs, "healthy"))]
assert np.isclose(best, continuous["best_cutoff"].estimate, atol=0.01)
print(f"The best cut-off is {best:.1f} ppb.")

# %% jupyter={"source_hidden": true}
page.say("@fig:cut-offs sets the fitted rates beside the studies' own.")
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
compared.astype({"Studies": int}).round(3)

# %% jupyter={"source_hidden": true}
reported = feno[~chosen].groupby("study").size()
apart = (compared.loc["MREM"] - compared.loc["Continuous, same"]).abs().max()
flattering = conclude(
    continuous["auc"].estimate > on_same["auc"].estimate,
    """Their patients may differ. But a study that reports only the cut-off that worked best in its
    own data flatters the test, and neither model corrects for that.""",
)
page.say(f"""
    On the same studies the two models differ by at most {number(apart, 3)} in these figures. The
    other {len(reported)} studies take the area from {number(on_same["auc"].estimate)} to
    {number(continuous["auc"].estimate)}, and the best cut-off from
    {number(on_same["best_cutoff"].estimate, 0)} to {number(best, 0)} ppb. Of those studies,
    {(reported == 1).sum()} report a single cut-off, and none a round 10, 20 or 30. {flattering} Use
    every row, and also show the result without such studies.
""")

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
cage_areas = printed["CAGE"]["AUC, other care"].drop("mrem")
matters_less = conclude(
    np.ptp(cage_areas) < np.ptp(areas) / 2,
    "For CAGE, whose cloud is long and thin, the choice matters less.",
)
gaps = paper.claims.gaps_in_areas()
page.say(f"""
    For FNAC, the same bivariate fit gives slopes from {number(fnac_slopes.min())} to
    {number(fnac_slopes.max())}, and areas from {number(areas.min())} to {number(areas.max())}
    (@fig:printed and @tab:printed). {matters_less} Its areas outside primary care run from
    {number(cage_areas.min())} to {number(cage_areas.max())}.

    Our areas are exact. The paper prints {len(gaps)}, of which {(gaps.exact > 0.001).sum()} are
    smaller by more than 0.001. All but {(gaps.coarse.abs() > 0.001).sum()} come back to within
    0.001 if the curve is replaced by 50 straight pieces: for the FNAC MREM that gives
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
#
# As in the paper, the intervals here are Wald intervals, which are too narrow for CAGE's ten
# studies. The paper's FNAC fit gives $\Delta$ a "variance" below zero. That number is also the
# covariance of a study's two thresholds, which can be negative, so these fits allow it
# (`negative_covariance=True`).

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
    three categories. It estimates the slope at {with_interval(first.mrem["beta"])} and the
    covariance of the two thresholds at {with_interval(first.mrem["var_delta"])}, and gives every
    study a curve of its own (@fig:fnac). {report.tests_sentence(first.tests)}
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
    {number(settings["primary care"]["auc"].estimate, 3)}. @tab:cage-thresholds has the accuracy.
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
    """Where the five bivariate lines would end up with endlessly many synthetic studies. On the
    left, the true curve hides the line of η on ξ.""",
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
errors = paper.tables.root_mean_squared_errors(simulation)
of_mrem = 100 * errors.loc["sensitivity", "mrem"]
of_lines = 100 * errors.loc["sensitivity"].drop(columns="mrem")
of_best, best_lines = of_lines.min(axis=1), of_lines.idxmin(axis=1).map(report.METHODS)
areas_of, at_shared = errors.loc["auc"], 100 * errors.loc["sensitivity_at_threshold"]
shared_lines = at_shared.drop(columns="mrem")
missed_by = [abs(s.population_lines()["eta_on_xi"][1] - s.beta) for s in paper.scenarios.SCENARIOS]
conclude.check(
    [missed_by[0] < 1e-9, missed_by[1] > 0.1],
    "The η on ξ line is right in the first scenario, and wrong in the second.",
)
better_away = conclude(
    of_mrem < of_best, "Away from the threshold that the lines use, the MREM beats them all."
)
same_there = conclude(
    shared_lines.min(axis=1) < 1.25 * at_shared.mrem,
    "At the threshold that they do use, the best line does about as well as the MREM.",
)
same_area = conclude(
    (areas_of.rutter_gatsonis / areas_of.mrem).between(1 / 1.5, 1.5),
    "For the area, Rutter and Gatsonis's line does about as well as the model of all thresholds.",
)


def in_both(values, decimals):
    return " and ".join(number(value, decimals) for value in values)


page.say(f"""
    The two scenarios share one true curve. In the first, a study's thresholds are unrelated to its
    intercept, which is just what the $\\eta$ on $\\xi$ line assumes, and that line is right
    (@fig:truth). In the second it is wrong, and nothing in the two-by-two tables would say so.

    {better_away} At a specificity of {percent(paper.scenarios.SPECIFICITY, 0)}, its sensitivity has
    a root mean squared error (MSE) of {in_both(of_mrem, 1)} points in the two scenarios. The best
    of the five lines has {in_both(of_best, 1)} ({joined(best_lines)}), and the worst
    {in_both(of_lines.max(axis=1), 0)} (@tab:simulation).

    {same_there} There, at a specificity of {percent(expit(-truth.xi[-1]), 0)}, its root MSE is
    {in_both(shared_lines.min(axis=1), 1)} points, the worst line's
    {in_both(shared_lines.max(axis=1), 1)}, and the MREM's {in_both(at_shared.mrem, 1)}.
    {same_area} Its root MSE for that is
    {in_both(areas_of.rutter_gatsonis, 3)}, and the MREM's {in_both(areas_of.mrem, 3)}.

    The contest favours the MREM. The studies are drawn from that very model, and it alone sees
    their first threshold, at a specificity of {percent(expit(-truth.xi[0]), 0)}. Its
    {percent(level, None)} Wald intervals for $\\alpha$, $\\beta$ and the area held the truth in
    {percent(coverage.value.min(), 0)} to {percent(coverage.value.max(), 0)} of data sets (Monte
    Carlo standard error up to {number(100 * coverage.mcse.max(), 1)} points). Of the
    {converged.sets.sum():,} fits, {round((converged.value * converged.sets).sum()):,} converged.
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
fits = {name: fit.with_interval("wald") for name, fit in curves.items()}
fits |= {f"{name}, small-sample": fit for name, fit in curves.items()}
fits |= {f"{name}, correlated slope": fit for name, fit in correlated.items()}
fits |= {f"The lesson: {name.lower()}": fit for name, fit in checks.items()}
fits["Two synthetic tests"] = comparison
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
# where they do; the nodes are placed so as to respect that edge. A small-sample interval takes
# the wider of the Wald interval and a jackknife one on the $t$ distribution, and widens it a
# little. The bands are pointwise, and beyond the outermost thresholds both they and the area rest
# on the line staying straight.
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
    - **Two or more let the data choose the slope.** In two scenarios drawn from the model, the
      sensitivity that it gave at a strict threshold had a root mean squared error of
      {in_both(of_mrem, 1)} points. The best line in each, which saw only the other threshold, had
      {in_both(of_best, 1)}. At that other threshold the figures were {in_both(at_shared.mrem, 1)}
      for the model, and {in_both(shared_lines.min(axis=1), 1)} for the best line. {same_area}
    - **The Wells score for deep vein thrombosis** has {report.headline(random_slope)}, in
      {mrem.studies} studies with a slope for each. Without one outlying study the area is
      {number(checks["Random slope, without study 9"]["auc"].estimate)}.
    - **Exhaled nitric oxide for asthma** is reported at {feno.threshold.nunique()} different
      cut-offs. A continuous model uses them all, and puts the best at {number(best, 0)} parts per
      billion ({percent(level, None)} CI {limits(continuous["best_cutoff"], 0)}). It is
      {number(on_same["best_cutoff"].estimate, 0)} in the {on_same.studies} of the
      {continuous.studies} studies that report a round cut-off of 10, 20 or 30.
""")
if data:
    page.say(f"The test in {page.text(Path(data).name)} has {report.headline(curves['The test'])}.")
if unchecked := sum(entry["verdict"] == "no_data" for entry in ledger) if missing else 0:
    page.say(f"""
        We do not have the paper's {joined(missing)} counts, so {unchecked} of its numbers cannot be
        checked, and neither can its fits to them. We show its analyses on synthetic stand-ins.
    """)
