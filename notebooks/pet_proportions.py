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

# %% [markdown] tags=["paper"]
# # Pooling proportions: count them, don't approximate them
#
# The usual way to pool sensitivities, prevalences or event rates pulls the answer towards 50%.
# This report shows why, by how much, and what to fit instead.

# %% [markdown] tags=["review"]
# # Meta-analysis of a proportion
#
# The pooled proportion, how much it varies between studies, and how firm the result is.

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

import pandas as pd
from metalib.models.options import check_level
from metalib.reporting import proportions as report
from metalib.reporting.numbers import number, percent
from metalib.reporting.words import joined, named_notes

import metalib
from metalib.plots import proportions as plots
from metalib.publishing import page
from metalib.resources import DATA
from metalib.review import Quantity, Review, sections
from metalib.tables import proportions_of

check_level(level)
source = Path(data).expanduser() if data else DATA / "pet.csv"
studies = metalib.read(source, sheet=sheet, columns=columns, encoding=encoding)
sides = proportions_of(studies)
confidence = percent(level, None)

# %% tags=["paper"]
from metalib.replication import hamza2008
from metalib.replication.ledger import count
from metalib.reporting import proportions_simulation as simulation_report
from scipy.special import expit

from metalib.plots import approximation
from metalib.plots import proportions_simulation as simulation_plots
from metalib.simulation import check_seed, replications_for, simulate, statistic
from metalib.simulation.proportions import PAPER_SCENARIOS, SKEWED_SCENARIOS

check_seed(seed)
replications = replications_for(replications, quick)

# %% [markdown] tags=["paper"]
# ## The question
#
# Several studies each report how many of their participants had some event. What is the
# proportion in a typical study, and how much does it vary from one study to the next?

# %% tags=["paper"]
page.say(f"""
    Hamza, van Houwelingen and Stijnen (2008) compared two ways of answering. Their example was
    positron emission tomography (PET) as a test for Alzheimer's disease, where the two
    proportions of interest are the sensitivity (patients who test positive) and the specificity
    (controls who test negative). We rerun their simulation in full, and their example on
    {f"the studies in {page.text(source.name)}" if data else "the same studies"}.
""")

# %% [markdown] tags=["paper"]
# ## Two models
#
# Both models agree about how studies differ. Study $i$ has a true proportion $p_i$, and its logit
# is drawn from a normal distribution:
#
# $$\theta_i = \log\frac{p_i}{1 - p_i} \sim N(\mu, \tau^2).$$
#
# Turned back into a proportion, the mean logit $\mu$ describes the median study. The variance
# $\tau^2$ says how far other studies stray from it. The models part ways over what happens within
# a study that counts $x_i$ events among $n_i$ people.
#
# **The normal approximation** replaces the counts by an observed logit $y_i$ and a variance $v_i$,
# and then treats that variance as if it were known. A constant $c$, usually one half, keeps both
# finite when a cell is empty:
#
# $$y_i = \log\frac{x_i + c}{n_i - x_i + c}, \qquad
#   v_i = \frac{1}{x_i + c} + \frac{1}{n_i - x_i + c}.$$
#
# The pooled logit is the average of the $y_i$ with weights $1 / (v_i + \tau^2)$.
#
# **The binomial model** keeps the counts. A study's likelihood is the chance of its count,
# averaged over the true logits that it might have had:
#
# $$L_i = \int \operatorname{Bin}(x_i \mid n_i, p(\theta))\, N(\theta \mid \mu, \tau^2)\, d\theta.$$
#
# It needs no constant and no estimated variances. The price is an integral, which has to be
# computed numerically.
#
# ## Why the approximation is biased
#
# The observed logit and its weight come from the same count. When the true proportion is high, a
# study that is lucky gets a high logit *and* a large variance, so it is given less say than a
# study that is unlucky. The errors no longer cancel.

# %% tags=["paper"]
size, rate = 25, 0.9
page.figure(
    approximation.why_biased(size, rate),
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
    {percent(expit(approximation.weighted_logit(size, rate)))}. More studies do not help. They only
    narrow the interval around the wrong value. Below 50% the picture is mirrored: rare events
    are overestimated.
""")

# %% [markdown]
# ## The studies and their pooled estimates


# %%
def both_models(table: pd.DataFrame, normal_method: str, interval: str) -> dict:
    fit = partial(metalib.fit_proportions, table, level=level, interval=interval)
    return {"binomial": fit(), "normal": fit(model="normal", method=normal_method, correct="all")}


wald = {measure: both_models(table, "REML", "wald") for measure, table in sides.items()}
profile = {measure: both_models(table, "ML", "profile") for measure, table in sides.items()}
exact = {measure: fits["binomial"] for measure, fits in profile.items()}
modelled = [measure for measure, fit in exact.items() if fit.modelled]

# %%
page.say(" ".join(report.studies_sentence(fit, measure) for measure, fit in exact.items()))
sections.reading(studies, named_notes(exact), own=bool(data))
for measure, fit in exact.items():
    key = """Squares grow with the study's weight, and open circles are the binomial model's
        estimates for each study. Diamonds are pooled estimates (profile interval for the binomial
        model, Wald interval for the approximation); the pale bar is the prediction interval."""
    if not fit.modelled:
        key = "The first diamond takes all participants as one sample, and its interval is exact."
    page.figure(
        plots.proportions_forest({"binomial": fit, "normal": wald[measure]["normal"]}, measure),
        f"forest-{measure}",
        f"{measure.capitalize()} in each study, with exact {confidence} intervals. {key}",
        alt=f"Forest plot of the {measure}. {report.pooled_sentence(fit, measure)}",
    )

# %%
if modelled:
    page.say("""
        The open circles are *shrunken* estimates. The model pulls each study towards the others,
        and pulls hardest where the study itself says least. A small study with a perfect score is
        more likely to have been lucky than to be perfect.
    """)

# %% [markdown] tags=["review"]
# ## How much do the studies differ?
#
# The confidence interval is for the typical study. The prediction interval is for the true
# proportion in a new one, and is the better guide to heterogeneity. The normal approximation in
# the forest plot is there for comparison with other software; it is biased towards 50%.

# %% tags=["review"]
measure, fit = next(iter(exact.items()))
page.table(report.summary_table(fit), "estimates", f"The pooled {measure} and its heterogeneity.")
page.table(report.studies_table(fit), "studies", "The studies.", folded=True)

# %% [markdown] tags=["review"]
# ## Subgroups and meta-regression

# %% tags=["review"]
observed = fit.study_estimates().proportion
review = Review(
    sides[measure],
    wald[measure]["binomial"],
    partial(metalib.fit_proportions, level=level, interval="wald"),
    [Quantity.rate(measure.capitalize(), "proportion", fit, observed)],
    most_refits=60,
)
explained = sections.covariates(review, covariate, formula)

# %% [markdown] tags=["review"]
# ## Does one study drive the result?

# %% tags=["review"]
robust = sections.influence(review)

# %% tags=["review"]
results = f"{report.evidence_sentence(fit)} {report.pooled_sentence(fit, measure)}"
sections.manuscript(report.methods_sentence(exact), results, explained, robust)
fits = {"Main": fit, "Normal approximation": wald[measure]["normal"]}
page.record({label: found.to_dict() for label, found in fits.items()}, data={"studies": source})

# %% tags=["paper"]
as_in_paper = "" if data else ", as in the paper's Table 3"
page.table(
    report.estimates_table(wald, profile),
    "estimates",
    f"Pooled estimates with {confidence} intervals{as_in_paper}.",
    note="""The approximation adds one half to the cells of every study; its estimates and Wald
    intervals are by restricted maximum likelihood (REML), and its profile intervals by maximum
    likelihood (ML). Wald intervals for $\\tau^2$ are taken on the log scale, and its standard
    error is from the observed information.""",
)
page.say(" ".join(report.contrast_sentence(wald[measure], measure) for measure in modelled))

# %% [markdown] tags=["paper"]
# The approximation also comes in several variants, and the analyst has to choose among them
# (@tab:variants). The binomial model has no such choices to make.

# %% tags=["paper"]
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
page.table(
    report.methods_table(by_variant),
    "variants",
    f"The same studies under other estimators and corrections, with {confidence} Wald intervals.",
    note="DL: DerSimonian and Laird's moment estimator.",
)

# %% tags=["paper"]
sentences = " ".join(report.pooled_sentence(fit, measure) for measure, fit in exact.items())
page.say(f"> **How to report it.** {report.methods_sentence(exact)} {sentences}")

# %% [markdown] tags=["paper"]
# ## Intervals from the profile likelihood
#
# A Wald interval is the estimate plus and minus a multiple of its standard error. It assumes that
# the log-likelihood is a parabola, and with few studies it is not. A profile interval uses the
# curve itself. Hold one parameter at a trial value, refit the other, and see how far the
# log-likelihood $\ell$ has fallen from its peak:
#
# $$D(\mu) = 2\left[\ell(\hat\mu, \hat\tau^2) - \max_{\tau^2} \ell(\mu, \tau^2)\right].$$
#
# The interval holds every value at which $D$ stays below a limit from the $\chi^2_1$ distribution,
# 3.84 for 95%. It can be lopsided, it allows for not knowing $\tau^2$, and it exists even when
# $\tau^2$ is estimated at 0.

# %% tags=["paper"]
if modelled:
    page.figure(
        plots.profile_likelihoods({measure: profile[measure] for measure in modelled}),
        "profiles",
        f"""Profile likelihoods, all by ML. Dots mark the {confidence} limits. The axis of
        $\\tau^2$ has a square-root scale; where a curve is still under the dotted line at 0, the
        interval starts at 0.""",
        alt="Curves of the likelihood-ratio statistic against the mean logit and against the "
        "between-study variance, for both models. The variance curves have long right tails.",
    )
    page.say(" ".join(report.at_zero_sentence(profile[measure], measure) for measure in modelled))

# %% [markdown] tags=["paper"]
# ## How many quadrature nodes are enough?
#
# The binomial model's integral is replaced by a weighted sum over a few points, the *nodes*,
# placed where each study's likelihood is concentrated. A single node is the Laplace
# approximation, the default of much software. metalib adds nodes until the estimates stop moving.

# %% tags=["paper"]
if modelled:
    by_nodes = {
        measure: {nodes: fit_variant(sides[measure], nodes=nodes) for nodes in range(1, 21)}
        for measure in modelled
    }
    page.figure(
        plots.estimates_by_nodes(by_nodes, exact),
        "nodes",
        "The binomial model on a fixed number of nodes. Dotted lines are the final values.",
        alt="The mean logit, its standard error and the between-study variance against the number "
        "of quadrature nodes, each approaching its final value.",
    )
    page.say(" ".join(report.nodes_sentence(by_nodes[m], exact[m], m) for m in modelled))

# %% [markdown] tags=["paper"]
# ## Which model finds the truth? A simulation
#
# Two models disagree, and real studies cannot say which is right. Synthetic studies can, because
# there the truth is known. The *bias* is the average error. Any such average is itself uncertain,
# because only so many data sets were drawn; that is its *Monte Carlo* error.

# %% tags=["paper"]
everything = simulate(
    PAPER_SCENARIOS + SKEWED_SCENARIOS, replications=replications, seed=seed, level=level
)
simulation = everything.query("skew == 1")
measured = partial(statistic, simulation)
failed, analyses = simulation_report.failed_fits(simulation)
design = {name: sorted(set(values)) for name, values in simulation.items()}
page.say(f"""
    The paper's {len(PAPER_SCENARIOS)} scenarios cross the number of studies
    ({joined(map(str, design["studies"]))}), the true median proportion
    ({joined(percent(expit(mean), 0) for mean in design["logit_mean"])}), $\\tau^2$
    ({joined(map(str, design["tau2"]))}) and the median size of a study
    ({joined(map(str, design["size"]))}). We drew {replications:,} synthetic meta-analyses from
    each and gave them to both models. Of these {analyses:,} analyses, {failed or "none"} failed to
    converge{", and are left out below" if failed else ""}.
""")

# %% [markdown] tags=["paper"]
# ### The mean

# %% tags=["paper"]
bars = f"""{replications:,} synthetic data sets per point; vertical bars are 95% Monte Carlo
    intervals, often hidden by the marker."""
page.figure(
    simulation_plots.bias_and_error(simulation, "logit_mean"),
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

# %% [markdown] tags=["paper"]
# ### The between-study variance

# %% tags=["paper"]
page.figure(
    simulation_plots.bias_and_error(simulation, "tau2"),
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

# %% [markdown] tags=["paper"]
# ### Do the intervals keep their promise?
#
# A 95% interval should hold the true value in 95% of data sets. The share in which it really does
# is its *coverage*.

# %% tags=["paper"]
page.figure(
    simulation_plots.coverage(simulation, level),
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
    simulation_report.coverage_table(simulation),
    "coverage",
    f"Coverage (%) of {confidence} intervals in synthetic data, as in the paper's Table 2.",
    note=f"""Rows give the true median, $\\tau^2$ and the median study size. Monte Carlo standard
    errors are typically {number(100 * errors.median(), 1)} and at most
    {number(100 * errors.max(), 1)} points. Fits that estimate $\\tau^2$ at 0 have no Wald interval
    for it, and are left out of those two columns.""",
    folded=True,
)

# %% [markdown] tags=["paper"]
# ### When the true logits are not normal
#
# Both models assume normal logits, but a test may work well nearly everywhere and poorly in a few
# places. To imitate that, we stretch the lower half of the normal distribution by $1/\gamma$,
# shrink the upper half by $\gamma$, and rescale to the same mean and variance as before. The paper
# mentions such a check without giving its settings, so these are our own.

# %% tags=["paper"]
skewed = simulation_report.beside_symmetric(everything)
with_skew = partial(statistic, skewed.query("skew < 1"))
page.table(
    simulation_report.skew_table(skewed),
    "skew",
    "The mean logit in synthetic data with skewed true logits (Monte Carlo standard errors).",
    note=f"""True mean logit {SKEWED_SCENARIOS[0].logit_mean}, $\\tau^2$ =
    {SKEWED_SCENARIOS[0].tau2:g}. Coverage is of {confidence} profile intervals.
    Analyses that failed to converge: {simulation_report.failed_fits(skewed)[0] or "none"}.""",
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

# %% [markdown] tags=["exercise"]
# ## Try it yourself
#
# Start with @fig:explorer. Which slider removes the approximation's error: more studies, or larger
# ones? What happens at 50%? In the notebook, put each result in `answer` and run the check below
# it.

# %% tags=["exercise", "explorer"]
from metalib.teaching import Slider, check_answer, explore, explorers

explore(
    explorers.pooling_bias,
    """Synthetic studies that share one true proportion (dotted). Their counts are spread exactly as
    chance would spread them in the long run. Circles grow with the number of studies.""",
    alt="Studies with high proportions get little weight, so the approximation pools too low.",
    truth=Slider("True proportion (%)", 5, 95, 1, 90),
    size=Slider("People in each study", 10, 200, 5, 20),
    studies=Slider("Studies", 10, 200, 5, 40),
)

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
mine = metalib.fit_proportions(scans, measure="sensitivity", model="normal", correction=0.01)
answer = mine["proportion"].estimate

# %% tags=["exercise"]
check_answer("smaller-correction", answer)

# %% [markdown] tags=["solution"]
# It is further from the binomial model's estimate than before. A smaller constant gives a perfect
# study a huge variance, which all but drops the best results from the analysis.

# %% [markdown] tags=["exercise"]
# #### Exercise: ten times the evidence
#
# Pretend that each PET study had been run ten times with the same result. What pooled sensitivity
# does the normal approximation give now, with its default options? Compare it, and its interval,
# with the binomial model's.
#
# *Hint:* `pd.concat([scans] * 10)` repeats the rows.

# %% tags=["exercise"]
scans = metalib.load("pet")
answer = None

# %% tags=["solution"]
repeated = pd.concat([metalib.load("pet")] * 10)
mine = metalib.fit_proportions(repeated, measure="sensitivity", model="normal")
answer = mine["proportion"].estimate

# %% tags=["exercise"]
check_answer("more-studies", answer)

# %% [markdown] tags=["solution"]
# The estimate hardly moves, while its interval narrows until it excludes the binomial model's
# value. The bias arises inside each study, so only larger studies reduce it.

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# Ten studies measured telomerase as a test for bladder cancer. Pool their specificities with the
# binomial model. A hospital wants to know how low its own specificity might be: give the lower 95%
# limit that answers its question.
#
# *Hint:* there are two intervals for a proportion in `mine.tidy()`. One is about a new study.

# %% tags=["exercise"]
marker = metalib.load("telomerase")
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

# %% [markdown] tags=["paper"]
# ## The paper's numbers and ours

# %% tags=["paper"]
ledger = hamza2008.ledger(simulation) if data is None and level == 0.95 else []
zero_rules = hamza2008.zero_rule_table(simulation, ledger)
if len(zero_rules):
    page.say(f"""
        In up to {percent(simulation.query("statistic == 'zero'").value.max(), 0)} of a scenario's
        fits, $\\tau^2$ is estimated at 0. Such a fit has no Wald interval, and its profile
        interval starts at the boundary. The paper does not say how it counted them. We leave them
        out of the Wald coverage and keep them in the profile coverage, and {len(zero_rules)} of
        the printed coverages of $\\tau^2$ then differ from ours by more than noise. @tab:zeros
        shows how much room the choice leaves.
    """)
    page.table(
        simulation_report.zero_rules(zero_rules),
        "zeros",
        "Coverages (%) of $\\tau^2$ in synthetic data that differ from the paper's.",
    )

# %% tags=["paper"]
fits = {
    f"{measure}, {model}, {interval}": fit.to_dict()
    for interval, by_measure in {"Wald": wald, "profile": profile}.items()
    for measure, models in by_measure.items()
    for model, fit in models.items()
}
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
# and Pearson's. The prediction interval is $\hat\mu \pm t_{k-2} \sqrt{\hat\tau^2 + \mathrm{SE}^2}$
# for $k$ studies. $I^2$ is $\tau^2 / (\tau^2 + v)$, where $v$ is Higgins and Thompson's typical
# variance of the observed logits, with one half added where a cell is empty. It describes the
# precision of these studies as much as their differences; the prediction interval is the better
# guide to heterogeneity.

# %% [markdown] tags=["paper"]
# In the simulation, study sizes are drawn from a normal distribution, rounded, and raised to a
# minimum, as in the paper. Each scenario has a random stream of its own. A profile interval covers
# the truth exactly when the likelihood-ratio test accepts it, so that is what we compute.
#
# - Hamza TH, van Houwelingen HC, Stijnen T. The binomial distribution of meta-analysis was
#   preferred to model within-study variability. *J Clin Epidemiol* 2008;61:41–51.
# - The PET counts are from that paper's appendix, which credits Patwardhan MB, McCrory DC,
#   Matchar DB, Samsa GP, Rutschmann OT. *Radiology* 2004;231:73–80. Study numbers are the paper's.
# - The skewed distribution is that of Fernández C, Steel MFJ. *J Am Stat Assoc* 1998;93:359–71.

# %% tags=["summary", "paper"]
subject = "" if data else " of PET for Alzheimer's disease"
findings = [
    f"- **{measure.capitalize()}{subject}.** {report.headline(fit, wald[measure]['normal'])}"
    for measure, fit in exact.items()
]
page.say("\n".join(findings))

# %% tags=["summary", "paper"]
page.say(f"""
    - **In {len(PAPER_SCENARIOS) * replications:,} synthetic meta-analyses** the binomial model was
      nearly unbiased, and its {confidence} intervals held the true mean at least
      {percent(exact_cover.min())} of the time. The approximation's coverage fell to
      {percent(rough_cover.min())} when studies were small and the proportion high.
    - **What to do.** Fit the binomial model, and report profile-likelihood and prediction
      intervals.
""")
if ledger:
    page.say(f"""
        Of the {count(ledger, "Table 3")} numbers in the paper's worked example we reproduce
        {count(ledger, "Table 3", "reproduced")}, and {count(ledger, "Table 2", "within_noise")} of
        its {count(ledger, "Table 2")} simulated coverages agree with ours within noise.
    """)

# %% tags=["summary", "review"]
page.say(f"""
    - **Result.** {report.pooled_sentence(fit, "proportion")}
    - **Evidence.** {report.evidence_sentence(fit)}
""")
sections.model_used(exact)
