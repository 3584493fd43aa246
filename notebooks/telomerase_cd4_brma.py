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
# # Two outcomes at once, and the correlation that lands on −1
#
# Sensitivity and specificity, or a marker and the outcome it stands in for, are best pooled
# together. The correlation between them is then often estimated at exactly ±1. This report shows
# why that happens, and why it is no reason to give up.

# %% [markdown] tags=["review"]
# # Meta-analysis of a test's accuracy
#
# Sensitivity and specificity pooled together, and what they mean for people who take the test.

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
import math
from functools import partial
from pathlib import Path

from metalib.models.options import check_level
from metalib.reporting import accuracy as report
from metalib.reporting.numbers import limits, number, percent, with_interval, with_se

import metalib
from metalib.models import clinical
from metalib.plots import accuracy as plots
from metalib.publishing import page
from metalib.resources import DATA
from metalib.review import Quantity, Review, sections

check_level(level)
sources = {"studies": Path(data).expanduser() if data else DATA / "telomerase.csv"}
studies = metalib.read(
    sources["studies"], "accuracy", sheet=sheet, columns=columns, encoding=encoding
)
confidence = percent(level, None)
fit_studies = partial(metalib.fit_accuracy, studies, level=level)
fits = {
    "Normal, separate": fit_studies(model="normal", joint=False),
    "Normal, joint": fit_studies(model="normal"),
    "Binomial, separate": fit_studies(joint=False),
    "Binomial, joint": fit_studies(),
}
best = fits["Binomial, joint"]
has_rho = not math.isnan(best["rho"].estimate)

# %% tags=["paper"]
from metalib.replication import riley2007
from metalib.replication.ledger import count, unexplained
from metalib.reporting import bivariate_simulation as simulation_report
from metalib.reporting import outcomes as outcome_report

from metalib.models.outcomes import fit_separately
from metalib.plots import bivariate_simulation as simulation_plots
from metalib.plots import outcomes as outcome_plots
from metalib.simulation import bivariate, check_seed, replications_for, simulate, statistic

check_seed(seed)
replications = replications_for(replications, quick)

# %% tags=["paper"]
if cd4:
    sources["CD4 trials"] = Path(cd4).expanduser()
trials = riley2007.read_cd4(sources["CD4 trials"]) if cd4 else bivariate.synthetic_cd4(seed)

# %% [markdown] tags=["paper"]
# ## The question
#
# A study of a diagnostic test reports two things: the sensitivity, among people who have the
# disease, and the specificity, among people who do not. They are linked across studies. A
# laboratory that calls more results positive gains sensitivity and pays in specificity. How
# accurate is the test in a typical study, and how should that trade-off enter the analysis?

# %% tags=["paper"]
ending = "on other studies in place of telomerase" if data else "and complete the missing fit"
page.say(f"""
    Riley and colleagues (2007) studied this with two examples: telomerase as a marker of bladder
    cancer, and the CD4 count as a surrogate for AIDS or death in drug trials. Both gave a
    correlation of −1, and the model that they preferred would not converge for telomerase at all.
    We rerun their analyses and simulations, {ending}.
""")

# %% [markdown] tags=["review"]
# ## The studies

# %%
page.say(f"Here, {report.studies_sentence(best)} (@fig:forest and @tab:studies).")
sections.reading(studies, best.notes, own=bool(data))
page.figure(
    plots.coupled_forest(best),
    "forest",
    f"""The studies in order of sensitivity, with exact {confidence} intervals. Squares grow with
    the number of people. Diamonds are the binomial model's pooled estimates, and pale bars its
    prediction intervals for a new study.""",
    alt=f"Paired forest plots. Pooling gives {report.pooled_phrase(best)}.",
)
page.table(
    report.studies_table(fits["Normal, joint"]),
    "studies",
    "The counts, and the logits from which the normal model works.",
    note="For the logits only, one half is added to all four cells of a study with an empty cell.",
    folded=best.studies > 20,
)

# %% tags=["review"]
sections.risk_of_bias(studies)

# %% [markdown]
# ## The bivariate model
#
# Each study has two true values, here the logits of its sensitivity and specificity. They are
# drawn together from a normal distribution:
#
# $$\begin{pmatrix} \theta_{i1} \\ \theta_{i2} \end{pmatrix} \sim
#   N\!\left( \begin{pmatrix} \mu_1 \\ \mu_2 \end{pmatrix}, \Sigma \right), \qquad
#   \Sigma = \begin{pmatrix} \tau_1^2 & \rho\tau_1\tau_2 \\ \rho\tau_1\tau_2 & \tau_2^2
#   \end{pmatrix}.$$
#
# The *between-study* correlation $\rho$ is what makes this a **joint** analysis. Fixing it at 0
# gives two **separate** ones. Within a study there are again two choices. The **normal** model
# takes the observed logits to be normal around the true ones, with a known covariance $S_i$. The
# **binomial** model uses the counts themselves, and is the better choice for proportions.

# %%
page.table(
    report.models_table(fits),
    "models",
    "Four models of the same studies.",
    note="Normal models are fitted by restricted maximum likelihood, binomial ones by maximum "
    "likelihood.",
)

# %% tags=["paper"]
if data is None:
    laplace = fit_studies(joint=False, nodes=1)
    page.say(f"""
        The first three rows of @tab:models are in the paper's Table 3. The last is the fit that
        its authors could not get: their software in effect divides by $1 - \\rho^2$, which is zero
        when $\\rho = -1$. We work with a square root of $\\Sigma$ and never divide by it, so the
        boundary is a point like any other. The mean logit specificity is
        {with_se(*best["logit_specificity"][:2], 3)}, higher than in any of the other three.

        The paper's separate binomial row has a smaller $\\tau^2$ for specificity than ours. A
        single quadrature node, the Laplace approximation, gives
        {number(laplace["tau2_specificity"].estimate, 3)}, very nearly the printed value; the full
        integral gives {number(fits["Binomial, separate"]["tau2_specificity"].estimate, 3)}.
    """)

# %% [markdown]
# ## What it means for the test
#
# @fig:roc shows every study as a point. The confidence region says where the *typical* study
# lies, and shrinks as studies are added. The prediction region says where the *next* study may
# lie, and does not. The hierarchical summary ROC (HSROC) curve is the same fit seen another way:
# it traces the trade-off as if studies differed in their threshold.

# %%
page.figure(
    plots.roc_plane(best),
    "roc",
    """The studies in the ROC plane, with the binomial model's summary. Circles grow with the
    number of people. The curve is drawn only over the specificities that were observed.""",
    alt=f"Sensitivity against one minus specificity. The summary has {report.pooled_phrase(best)}.",
    cover=True,
)
page.table(
    report.summary_table(best),
    "summary",
    "The binomial model's estimates.",
    note="""A likelihood ratio multiplies the odds of disease once the result is known. A dash
    marks what these studies leave undefined.""",
)
methods, results = report.methods_paragraph(best), report.results_paragraph(best)

# %% tags=["paper"]
page.say(f"> **How to report it.** {methods} {results}")

# %% [markdown] tags=["review"]
# ## What it means for patients
#
# How far a result can be trusted depends on how common the disease is among the people tested.
# The figures below take the summary sensitivity and specificity to hold at every prevalence.

# %% tags=["review"]
page.table(
    report.per_thousand_table(best, clinical.prevalences_of(prevalence, best)),
    "per-thousand",
    f"Of 1,000 people tested, with {confidence} confidence intervals.",
    note=""
    if prevalence
    else """The prevalences include the studies' median, as the nearest whole percentage from 1 to
    99. Choose others with `-p prevalence 1%,10%`.""",
)
page.figure(
    plots.predictive_curves(best),
    "predictive",
    f"Predictive values across prevalence, with {confidence} confidence bands where they exist.",
    alt="The positive predictive value rises with prevalence, and the negative one falls.",
)

# %% [markdown] tags=["review"]
# ## Subgroups and meta-regression

# %% tags=["review"]
observed = best.study_estimates().proportion
rates = [Quantity.rate(m.capitalize(), m, best, observed[m]) for m in observed.index.unique(0)]
review = Review(
    studies, best, partial(metalib.fit_accuracy, level=level, rho_interval="wald"), rates
)
explained = sections.covariates(review, covariate, formula)

# %% [markdown] tags=["review"]
# ## Does one study drive the result?

# %% tags=["review"]
robust = sections.influence(review)

# %% [markdown] tags=["review"]
# ## Are small studies different?

# %% tags=["review"]
funnel = clinical.deeks_test(best)
page.say(report.funnel_sentence(funnel))
if not funnel.reason:
    page.figure(
        plots.funnel(funnel),
        "funnel",
        """Deeks's funnel plot. A tilted line means that accuracy varies with size. Publication
        bias is only one possible cause. The test is weak, and is read at the 10% level.""",
        alt="Diagnostic odds ratios against study size, with a regression line.",
    )
    methods += " We used Deeks's test for funnel-plot asymmetry."
    results += f" {report.funnel_sentence(funnel)}"
sections.manuscript(methods, results, explained, robust)

# %% [markdown] tags=["review"]
# ## Parameters for Review Manager

# %% tags=["review"]
page.table(
    report.revman_table(best),
    "revman",
    "What RevMan asks for under externally calculated parameters.",
    note=f"The number of studies is {best.studies}.",
)
page.record({label: fit.to_dict() for label, fit in reversed(fits.items())}, data=sources)

# %% [markdown] tags=["paper"]
# ## Why the correlation lands on ±1
#
# The estimates scatter for two reasons: the studies really differ, and each is measured with
# noise. The noise is known, so the model finds the real differences by subtraction:
#
# $$\hat\Sigma \approx \text{observed scatter} - \text{known noise}.$$
#
# With few studies the observed scatter is itself uncertain. In some direction it may, by chance,
# be *thinner* than noise alone would make it. Subtraction then asks for a negative variance in
# that direction, and the best that the model can do is zero. A cloud with no thickness is a line,
# and points on a line have a correlation of ±1. It is the two-dimensional form of the familiar
# $\hat\tau^2 = 0$.

# %% tags=["paper"]
few, true_rho, drawn = 10, 0.5, 20_000
implied = bivariate.implied_correlations(few, true_rho, drawn, seed)
page.figure(
    simulation_plots.why_boundary(implied),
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
    those as exactly ±1. So the estimate alone says little, and it is better to look at the whole
    profile likelihood.
""")

# %% tags=["paper"]
if has_rho:
    page.figure(
        outcome_plots.rho_profiles({"binomial": best, "normal": fits["Normal, joint"]}),
        "profile",
        f"""The profile log-likelihood of $\\rho$. Values at which a curve is above the dotted line
        form its {confidence} interval. A curve goes flat where the best fit has a variance of 0, so
        that $\\rho$ no longer matters.""",
        alt=f"The profile log-likelihood. The interval runs from {limits(best['rho'])}.",
    )
    page.say(report.correlation_sentence(best))

# %% tags=["paper"]
if data is None:
    logits = fits["Normal, joint"].as_outcomes()
    free = metalib.fit_outcomes(logits, covariance="unconstrained", level=level)
    fits["Normal, unconstrained"] = free
    page.say(f"""
        The normal curve in @fig:profile is the paper's Figure 1, and it is still rising when it
        reaches −1. If we let $\\Sigma$ be any symmetric matrix, valid or not, the peak moves to
        $\\rho$ = {number(free["rho[sensitivity,specificity]"].estimate)}. That is no correlation
        at all, but it shows what the constraint is holding back.
    """)

# %% [markdown] tags=["paper"]
# ## A surrogate outcome: the CD4 count
#
# The normal model suits any pair of estimates. Daniels and Hughes (1997) asked whether a drug's
# effect on the CD4 count, seen within months, predicts its effect on AIDS or death. Both effects
# come from the same patients, so their errors are correlated too. This *within-study* correlation
# is part of $S_i$. It has to be supplied, and is seldom published.

# %% tags=["paper"]
mark = "" if cd4 else "Synthetic "
if not cd4:
    page.say("""
        > **The trials in this section are synthetic.** The real table cannot be shipped, so these
        > are drawn from the paper's estimates, and reproduce nothing. The real one is `Daniels` in
        > the R package metamisc. Save it with the columns `study, aids_estimate, aids_se,
        > cd4_estimate, cd4_se`, and build with `-p cd4 FILE`. Trial 116b's log hazard ratio must be
        > −0.18; some versions of the package give it the opposite sign.
    """)
names = {"aids": "Log hazard ratio of AIDS or death", "cd4": "Difference in CD4 change"}
joint = metalib.fit_outcomes(trials, level=level)
separate = fit_separately(trials, level=level)
fits |= {f"{mark}CD4, separate": separate, f"{mark}CD4, joint": joint}
page.notes(joint.notes)
page.table(
    outcome_report.models_table({"Separate": separate, "Joint": joint}, names),
    "cd4",
    f"{mark}CD4 trials: separate and joint fits, by restricted maximum likelihood.",
)

# %% tags=["paper"]
page.figure(
    outcome_plots.surrogate(joint, "aids", "cd4", names),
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

    When the within-study correlations are unknown, try a range of them (@fig:assumed), and report
    whether the conclusion holds throughout.
""")
page.figure(
    outcome_plots.correlation_sensitivity(joint, names),
    "assumed",
    f"""{mark}CD4 trials: pooled values and {confidence} intervals when one within-study
    correlation is assumed.""",
    alt="Two curves, each with a band, of a pooled value against the assumed correlation.",
)

# %% [markdown] tags=["paper"]
# ## Does the boundary do harm? A simulation

# %% tags=["paper"]
shown = bivariate.PAPER_SCENARIOS + bivariate.FURTHER_SCENARIOS
run = partial(simulate, replications=replications, seed=seed, level=level)
everything = run(shown + bivariate.VIII_AS_PRINTED)
simulation = everything[everything.variance_scale == 1]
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
    simulation_report.scenarios_table(simulation),
    "scenarios",
    "The true values behind the synthetic data.",
    note=f"""The true means are {" and ".join(f"{mean:g}" for mean in bivariate.MEANS)}. Median
    within-study variances are from {number(simulation.median_variance.min())} to
    {number(simulation.median_variance.max())}, as in the paper.""",
)

# %% tags=["paper"]
page.figure(
    simulation_plots.by_scenario(simulation),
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
mse_ratio = simulation_report.ratio(simulation, "mean_2", "mse")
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

# %% tags=["paper"]
compared = {"separate": "Separate", "joint": "Joint"}
coverage_error = (
    100 * simulation.query("statistic == 'coverage' and method in @compared").mcse.max()
)
about_means = f"""SE is the average standard error. Cover is the coverage (%) of {confidence}
    intervals from a $t$ distribution on one less than the number of studies with that outcome."""
page.table(
    simulation_report.performance_table(everything, compared, simulation_report.MEANS),
    "means",
    "The pooled means in synthetic data: the paper's Table 4, for every scenario.",
    note=f"""{about_means} Its Monte Carlo standard error is at most {number(coverage_error, 1)}.
    Scenario (viii′) has $\\tau^2$ = 0.25 and within-study variances a hundred times smaller than
    (viii); it is what the paper's figures for (viii) appear to come from.""",
    folded=True,
)
page.table(
    simulation_report.performance_table(everything, compared, simulation_report.SPREADS),
    "spreads",
    "The between-study variances and correlation in the same synthetic data.",
    folded=True,
)
page.table(
    simulation_report.interior_table(simulation),
    "interior",
    "Joint over separate, for the second mean in synthetic data, with and without boundary fits.",
    folded=True,
)

# %% [markdown] tags=["paper"]
# ## Counts: four models compared

# %% tags=["paper"]
counts = run(bivariate.ACCURACY_SCENARIOS)
small, large = bivariate.ACCURACY_SCENARIOS
four = {name.lower(): name for name in list(fits)[:4]}
of_counts = counts.set_index(["studies", "method", "term", "statistic"]).value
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
    simulation_report.performance_table(counts, rows, simulation_report.MEANS),
    "counts",
    "The mean logit sensitivity (first) and specificity (second) in synthetic counts, as in the "
    "paper's Table 5.",
    note=about_means,
)
rows |= {"corrected binomial, joint": "Binomial, joint, ½ added"}
page.table(
    simulation_report.performance_table(counts, rows, simulation_report.SPREADS),
    "count-spreads",
    "The between-study variances and correlation in the same synthetic counts.",
    note="""The last row of each group adds one half to the cells of studies with a zero before
    fitting. We do not recommend it, but it accounts for the larger bias that the paper found.""",
)

# %% [markdown] tags=["exercise"]
# ## Try it yourself
#
# In @fig:explorer the telomerase estimates stay where they are, and only their noise changes. At
# what point does the ellipse collapse to a line? In the notebook, put each result in `answer` and
# run the check below it.

# %% tags=["exercise", "explorer"]
from metalib.teaching import Slider, check_answer, explore, explorers

explore(
    explorers.boundary,
    """The normal model of the telomerase logits, with hypothetical standard errors (grey). The
    ellipse is the fitted spread of the true values, at two standard deviations.""",
    alt="Ten studies inside a thin ellipse, and a profile likelihood that peaks near minus one.",
    noise=Slider("Standard errors multiplied by", 0.1, 2, 0.05, 0.7),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: subtract the noise
#
# Across some studies, two estimates each have a variance of 1, and their covariance is −0.6. Half
# of each variance is sampling noise, and the two errors are independent. What correlation between
# the *true* values does subtraction give?
#
# *Hint:* a correlation is the covariance over the product of the two standard deviations.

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
# #### Exercise: larger studies
#
# Suppose that every telomerase study had found the same logits in four times as many people. Change
# the standard errors to match, refit the normal model, and give $\rho$. Why has it moved?
#
# *Hint:* a standard error shrinks with the square root of the size. The term is
# `rho[sensitivity,specificity]`.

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

# %% [markdown] tags=["paper"]
# ## The paper's numbers and ours

# %% tags=["paper"]
comparable = data is None and level == 0.95
ledger = riley2007.ledger(everything, counts, trials if cd4 else None) if comparable else []

# %% tags=["paper"]
page.record(
    fits={name: fit.to_dict() for name, fit in fits.items()},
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

# %% tags=["paper"]
page.say(f"""
    - Riley RD, Abrams KR, Sutton AJ, Lambert PC, Thompson JR. Bivariate random-effects
      meta-analysis and the estimation of between-study correlation. *BMC Med Res Methodol*
      2007;7:3. The telomerase counts are from its Table 1, which credits Glas et al. (2003).
    - Daniels MJ, Hughes MD. Meta-analysis for the evaluation of potential surrogate markers.
      *Stat Med* 1997;16:1965–82.

    The paper drew one set of within-study variances for each size, and prints only its median. We
    spread our data sets over {bivariate.DRAWS} sets with that median, and the ledger allows for
    the differences between them. The paper's joint binomial rows in Table 5 describe only the fits
    that converged, so we compare them with our fits that are off the boundary.
""")

# %% tags=["summary", "paper"]
subject = "The test" if data else "Telomerase for bladder cancer"
page.say(f"- **{subject}** has {report.pooled_phrase(best)}, across {best.studies} studies.")

# %% tags=["summary", "paper"]
page.say(f"""
    - **A correlation of ±1 usually means too few studies,** not a perfect trade-off. With five
      synthetic studies and no true correlation it appeared in {percent(boundary["(i)", 5], 0)} of
      fits, and the pooled means stayed unbiased.
    - **The joint binomial model need not fail there.** It converged in {ours:,} of
      {replications:,} synthetic data sets, where the paper's did in 603 of 1,000.
    - **Joint analysis typically cut the mean squared error** by
      {percent(1 - mse_ratio[~lacking].median(), 0)} with complete data, and by
      {percent(1 - mse_ratio[lacking].median(), 0)} when half of an outcome was missing.
""")
if ledger:
    stand_in = "" if cd4 else "The CD4 table is not available, so its section is synthetic."
    page.say(f"""
        {count(ledger, verdict="differs")} printed numbers differ from ours. The ledger traces all
        but {len(unexplained(ledger))} to a cause. {stand_in}
    """)

# %% tags=["summary", "review"]
page.say(f"""
    - **Result.** The test has {report.pooled_phrase(best)}.
    - **Evidence.** In all, {report.studies_sentence(best)}.
    - **Heterogeneity.** {report.heterogeneity_sentence(best)}
""")
sections.model_used({"accuracy": best})
