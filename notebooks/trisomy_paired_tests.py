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
# # Two tests in the same people
#
# When studies give two tests to the same people, the tests' errors are linked. Pooling them
# together changes each test's accuracy little, but it sharpens the answer to the question that
# matters: which test is better, and by how much?

# %% [markdown] tags=["review"]
# # Meta-analysis comparing tests
#
# The tests' sensitivities and specificities pooled together, and the differences between them.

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
from functools import partial
from importlib.metadata import version
from pathlib import Path

from metalib.models.options import check_level
from metalib.reporting import paired as report
from metalib.reporting.numbers import number, percent, with_interval
from metalib.reporting.words import joined

import metalib
from metalib.models import sampling
from metalib.plots import paired as plots
from metalib.publishing import page
from metalib.resources import DATA
from metalib.review import Quantity, Review, refit_paired, sections
from metalib.simulation import check_seed

check_level(level)
check_seed(seed)
confidence = percent(level, None)
sources = {"studies": Path(data).expanduser() if data else DATA / "trisomy.csv"}
studies = metalib.read(
    sources["studies"], "paired", sheet=sheet, columns=columns, encoding=encoding
)
fit_studies = partial(metalib.fit_paired, studies, level=level)
best = fit_studies()
separate = fit_studies(covariance="separate")
fits = {"Joint": best, "Separate": separate}
first, second = map(page.text, best.tests[:2])
measures = ("sensitivity", "specificity")

bayes = data is None if bayes is None else bayes
sampled = bayes and sampling.available()
mcmc = {"seed": seed, "draws": sampling.QUICK_DRAWS if quick else sampling.DRAWS}
drawn, whose = best, ""

# %% tags=["paper"]
from metalib.replication import trikalinos2013 as paper
from metalib.replication.ledger import count, unexplained
from metalib.reporting import trisomy as paper_report

example = data is None
if example:
    sources["completed counts"] = DATA / "trisomy_completed.csv"
    completed = metalib.read(sources["completed counts"])
    few, every = paper.PAIRED_STUDIES, paper.ALL_STUDIES
    rows = paper.analyses(completed, level, mcmc if sampled else None)
    drawn, whose = rows[every, "a"], " The counts are those that the authors completed."

# %% [markdown] tags=["paper"]
# ## The question
#
# The usual way to compare two tests is to pool each on its own and subtract. That treats the two
# results as if they came from different people in different studies. They seldom do. A study with
# advanced cases flatters both tests, and a patient whom one test misses is often missed by the
# other. What the tests share cancels out of their difference, but only if the model knows about it.

# %% tags=["paper"]
if example:
    page.say("""
        Trikalinos and colleagues (2013) built such models, and tried them on two ultrasound signs
        of trisomy 21 in the second trimester: a short humerus and a short femur.

        > **Not for clinical decisions.** The authors chose these studies to illustrate a method,
        > and warn against acting on the results. Prenatal screening does not rest on one isolated
        > sign. The same caution holds for everything on this page.
    """)

# %% [markdown]
# ## The studies

# %%
several = (best.counts.totals > 0).any(1).sum(1) > 1
page.say(f"""
    {report.studies_sentence(best)} @tab:studies has the counts. @fig:roc shows each study's
    true-positive rate (TPR, the sensitivity) and false-positive rate (FPR, one minus the
    specificity). @fig:logits shows how the rates of {first} and {second} move together from study
    to study.
""")
key = f"+− counts those positive on {first} and negative on {second}, and so on."
has_cells = len(best.tests) == 2 and best.counts.known.any()
page.table(
    report.studies_table(best, several if several.any() else ~several),
    "studies",
    "Positive results out of those tested, as the studies report them.",
    note=f"{key if has_cells else ''} A dash marks what is not reported.",
    folded=several.tolist().count(True) > 30,
)
if several.any() and not several.all():
    page.table(
        report.studies_table(best, ~several),
        "single",
        "The studies that report one test only.",
        folded=several.tolist().count(False) > 10,
    )

# %% tags=["review"]
sections.reading(studies, best.notes, own=bool(data))

# %% tags=["paper"]
if example:
    changed = studies.study[(studies.humerus_tp - completed.humerus_tp).abs() > 0]
    filled = int((studies.isna() & completed.notna()).sum(axis=None))
    page.say(f"""
        Those are the paper's Tables 1 and 2, but they are not what its authors analysed.
        Their public research files fill in {filled} unreported joint counts, give the humerus
        the femur's total where fewer healthy fetuses had it measured, and have other counts of
        short humeri among the affected in {joined(changed)} (@tab:completed). Only these
        *completed* counts give the printed results. **The filled-in counts are not observations.**
    """)
    page.table(
        report.studies_table(rows[few, "a"]),
        "completed",
        f"The {few} paired studies as the authors completed them. The other studies are unchanged.",
    )

# %%
page.figure(
    plots.roc_planes(drawn),
    "roc",
    f"The studies in the ROC plane. In the last panel, which has its own scale, a line joins the "
    f"tests of one study.{whose}",
    alt="Sensitivity against one minus specificity, for each test and for all tests together.",
)
page.figure(
    plots.logit_pairs(drawn),
    "logits",
    f"""Observed logits of a positive result. Circles are studies with all four rates, and crosses
    the others. A rate of 0 or 100% has one half added to its counts.{whose}""",
    alt="Six scatter plots, one for each pair among the two tests' true and false positive rates.",
)

# %% tags=["review"]
for measure in measures:
    page.figure(
        plots.measure_forest(best, measure),
        measure,
        f"""The {measure} of each test, with exact {confidence} intervals. Diamonds are the pooled
        estimates, and pale bars the prediction intervals for a new study.""",
        alt=f"Forest plots of {measure}. {report.comparison_sentence(best, measure)}",
    )

# %% tags=["paper"]
if example:
    ranks = paper.rank_correlations(rows[every, "a"])
    page.table(
        paper_report.correlations_table(rows[few, "a"]),
        "ranks",
        f"Spearman correlations of the observed rates in the {few} paired studies (the paper's "
        "Table 7).",
        note=f"""JTPR and JFPR are the shares positive on both tests, among the affected and the
        healthy. In all {every} studies, the femur's TPR and FPR have a correlation of
        {number(ranks.loc["TPR femur", "FPR femur"])}. @fig:roc and @fig:logits are the paper's
        Figures 1 and 2.""",
    )

# %% [markdown]
# ## A joint model
#
# The tests are linked at two levels. *Between* studies, each study's true logits, a sensitivity
# and a specificity for every test, are drawn together:
#
# $$\theta_i \sim N(\mu, \Sigma).$$
#
# *Within* a study, the diseased fall into four cells: positive on both tests, on the first only,
# on the second only, or on neither. So do the healthy. The two rates $p_A$ and $p_B$ fix the
# margins of that table, and one more number fixes its inside. There are two ways to go on.
#
# The **multinomial** model uses the counts themselves. Our default for two tests takes the extra
# number to be an odds ratio, one for the diseased and one for the healthy:
#
# $$\psi = \frac{p_{++}\,p_{--}}{p_{+-}\,p_{-+}}.$$
#
# Any two rates and any $\psi$ give four valid probabilities, so the model can be fitted by maximum
# likelihood. Where a study gives only the margins, we add up the probabilities of all the tables
# that it could have had. Nothing is filled in.
#
# The **normal** model, the default from three tests on, takes the observed logits to be normal
# around the true ones. Among $n$ people, their covariance is
#
# $$\operatorname{cov}(\operatorname{logit} \hat p_A, \operatorname{logit} \hat p_B) \approx
#   \frac{p_{++} - p_A\,p_B}{n\,p_A (1 - p_A)\,p_B (1 - p_B)}.$$
#
# With two tests it also pools the logit of $p_{++}$, the joint rate. It needs a correction for
# empty cells, and a guess at the correlation where a study gives only the margins.

# %% tags=["paper"]
if example:
    page.say(f"""
        ## The paper's six analyses

        The paper pools each test separately (rows a and b), and then both jointly, with the
        pairing inside each study (c and e) and without it (d and f). Rows a, c and d use the normal
        model, by restricted maximum likelihood. Rows b, e and f use the counts, and are Bayesian.
        All four joint rows give the joint rate a random effect of its own, which makes six.

        An empty cell can make a study's covariance singular. The authors added
        {paper.RIDGE["ridge"]} to the variances among the affected in
        {paper.RIDGE["ridge_studies"].replace(";", " and")}, which the report does not mention. We
        use this *ridge* in rows c and d, but not by default.

        ### Each test's accuracy
    """)
    if not sampled:
        why = sampling.MISSING if bayes else "The parameter bayes is false."
        page.notes([f"Rows b, e and f are missing from this build. {why}"])
    short = report.warning(rows)
    intervals = f"{confidence} confidence intervals, or credible intervals in rows b, e and f."
    for rate, name in (("TPR", "True"), ("FPR", "False")):
        shown = {"Humerus": f"{rate} humerus", "Femur": f"{rate} femur", "Both": f"J{rate}"}
        page.table(
            paper_report.rows_table(rows, shown, 1),
            rate.lower(),
            f"{name}-positive rates (%), from the completed counts (the paper's Table 8).",
            note=f"{intervals} {short}",
        )
    shown = {name: f"SE logit {name}" for name in paper.RATES if not name.startswith("J")}
    page.table(
        paper_report.rows_table(rows, shown, 3),
        "errors",
        "Standard errors or posterior SDs of the mean logits (the paper's Table 9).",
        note=f"Row a uses the observed information, and rows c and d least squares. {short}",
        folded=True,
    )

# %% tags=["paper"]
if example:
    term = "sensitivity_difference[humerus,femur]"
    narrowed = {row: report.width_ratio(rows[few, row], rows[few, "a"], term) for row in "cd"}
    humerus = [fit["sensitivity[humerus]"].estimate for fit in rows.values()]
    page.say(f"""
        The choice of analysis hardly matters to either test: the humerus detects between
        {percent(min(humerus))} and {percent(max(humerus))} of affected pregnancies in every row of
        @tab:tpr.

        ### The difference between the tests

        It matters more to their difference (@tab:differences). In the paired studies, the interval
        for the difference in TPR is {percent(narrowed["d"], 0)}
        as wide in row d as in row a, from the link between studies alone. With the link inside them
        too, in row c, it is {percent(narrowed["c"], 0)}
        as wide.
    """)
    shown = {"TPR": "TPR difference", "SE (TPR)": "SE TPR difference"}
    shown |= {"FPR": "FPR difference", "SE (FPR)": "SE FPR difference"}
    page.table(
        paper_report.rows_table(rows, shown, 1),
        "differences",
        "Humerus minus femur, in percentage points (the paper's Table 10).",
        note=f"{intervals} {short}",
    )
    for rate in ("TPR", "FPR"):
        shown = {"Difference in logits": f"logit {rate} difference"}
        shown |= {"SE": f"SE logit {rate} difference", "Odds ratio": f"{rate} odds ratio"}
        page.table(
            paper_report.rows_table(rows, shown, 2),
            f"relative-{rate.lower()}",
            f"The humerus's {rate} against the femur's, on the logit scale (the paper's Table 11).",
            note=short,
            folded=True,
        )

# %% tags=["paper"]
if example:
    apart = metalib.fit_paired(
        completed[:few], model="normal", covariance="diagonal", pairing=False, level=level
    )
    page.say("""
        ### Why the difference gains most

        An interval is the shadow that a confidence region casts on one axis. Two regions can cast
        the same shadows and yet differ greatly in size (@fig:regions). A joint analysis makes the
        region thin in the direction of a difference, which the axes do not show. Its volume, over
        all four mean logits, measures the whole gain (@tab:volumes).
    """)
    page.figure(
        plots.ellipse_and_rectangle(rows[few, "a"], apart, "humerus"),
        "regions",
        f"""The humerus alone (the paper's Figures 3 and 4). Dashed lines are the individual
        {confidence} intervals. Neither shaded region holds both means with {confidence}
        confidence; that would need a larger one.""",
        alt="A tilted ellipse and a rectangle, which span nearly the same intervals on both axes.",
    )
    page.table(
        paper_report.volumes_table(rows),
        "volumes",
        "Volumes of the four-dimensional regions (the paper's Table 12).",
        note=r"""The volume is $(\pi^2/2)\,z^4 (\det C)^{1/2}$, where $C$ is the covariance of
        the four mean logits. The paper's table leaves out the constant.""",
    )

# %% tags=["paper"]
if example:
    structured = metalib.fit_paired(
        completed[:few], covariance="structured", level=level, **paper.ROWS["c"]
    )
    unridged = metalib.fit_paired(completed, level=level, **paper.ROWS["c"] | {"ridge": 1e-9})
    lost = 2 * (rows[few, "c"].log_likelihood - structured.log_likelihood)
    page.say(f"""
        ### Variation between studies

        Six random effects have 21 variances and correlations, which is a lot to ask of {few}
        studies (@tab:spreads-{few} and @tab:spreads-{every}). The paper proposes a *structured*
        covariance that treats the two tests alike and has 13, but could not get it to converge. We
        write it in terms of the tests' average and their difference, where every value of the
        parameters is valid, and it converges. Twice the restricted log-likelihood falls by only
        {number(lost, 1)}, and the difference in TPR is
        {with_interval(structured["sensitivity_difference[humerus,femur]"].times(100), 1)} points.

        Rows c and d for all {every} studies do not match the paper, and we have not found why. It
        is not the ridge: row c's TPR for the humerus is
        {percent(rows[every, "c"]["sensitivity[humerus]"].estimate)} with it and
        {percent(unridged["sensitivity[humerus]"].estimate)} without; neither is the printed one.
    """)
    for size, table in ((few, 13), (every, 14)):
        page.table(
            paper_report.spreads_table(rows, size),
            f"spreads-{size}",
            f"Between-study SDs and correlations of the logits in {size} studies, by analysis (the "
            f"paper's Table {table}).",
            note=short,
            folded=True,
        )

# %% tags=["paper"]
uniform = {}
if example and sampled:
    row_b = partial(metalib.fit_paired, level=level, **paper.ROWS["b"], **mcmc)
    uniform = {n: row_b(completed[:n], prior_correlation="uniform") for n in (few, every)}
    femur = [
        paper.quantities(fit)["ρ TPR femur with FPR femur"].found.estimate
        for fit in (rows[few, "b"], uniform[few])
    ]
    page.say(f"""
        ### Can the sampling be trusted?

        A Bayesian fit is computed by Markov chain Monte Carlo (MCMC): several random walks, or
        *chains*, wander among the plausible values of the parameters. *R-hat* compares the chains,
        and is 1 when they agree. Neighbouring draws are alike, so they count as fewer *effective*
        draws. We aim for an R-hat of at most 1.01 and 400 effective draws for every pooled rate
        (@tab:sampling). Chains that agree look like one band of noise (@fig:traces).

        Row e is hard to sample. No cell probability may be negative, and several studies sit right
        on that edge, so we walk in coordinates that cannot cross it. A *divergent* draw is a step
        that the sampler could not follow; we accept up to 1% of them.

        The priors are the paper's. They matter to the correlations: with {few} studies, row b puts
        that of the femur's two rates at {number(femur[0])} under the stated prior, and at
        {number(femur[1])} under a uniform one, which is what the paper's figure appears to use.
        Row b's TPR for the humerus is {percent(rows[few, "b"]["sensitivity[humerus]"].estimate)}
        from the completed counts, and
        {percent(row_b(studies[:few])["sensitivity[humerus]"].estimate)} from the printed ones.
    """)
    page.table(
        report.sampling_table(
            {f"{paper_report.ROWS[r]}, {n} studies": f for (n, r), f in rows.items()}
        ),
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

# %% tags=["paper"]
if example:
    fit_few = partial(metalib.fit_paired, level=level)
    versions = {
        f"{model.capitalize()}, {name}": fit_few(table[:few], model=model)
        for model in ("normal", "multinomial")
        for name, table in (("completed", completed), ("printed", studies))
    }
    ridged = fit_few(studies[:few], model="normal", ridge=paper.RIDGE["ridge"])
    damped = ridged["sensitivity_difference[humerus,femur]"]
    gaps = [fit["sensitivity_difference[humerus,femur]"] for fit in versions.values()]
    page.say(f"""
        ## What the filling-in changes

        Filled-in counts are analysed as if someone had counted them. @tab:filling refits the {few}
        paired studies from the printed counts alone, with no ridge and no MCMC. Under our default
        model, the difference in sensitivity moves from {with_interval(gaps[2].times(100), 1)} to
        {with_interval(gaps[3].times(100), 1)} points. Under the normal model it moves from
        {with_interval(gaps[0].times(100), 1)} to {with_interval(gaps[1].times(100), 1)}.

        **Do not trust that last interval.** In several small studies no affected fetus had a short
        humerus without a short femur. The normal approximation reads such an empty cell as a very
        precise result, and lets those studies dominate. Lowering their weight with a ridge gives
        {with_interval(damped.times(100), 1)}. The multinomial model needs no such device.

        The rest of this report uses the printed counts of all {every} studies.
    """)
    page.table(
        report.models_table(versions),
        "filling",
        f"The {few} paired studies, from the completed and from the printed counts.",
        note=f"""{confidence} intervals. The normal model is fitted by restricted maximum
        likelihood, and the multinomial one by maximum likelihood.""",
    )

# %% [markdown]
# ## The comparison
#
# @tab:summary gives each test's accuracy in a typical study, and compares the tests on four scales.
# A difference in percentage points is the easiest to read.

# %%
page.table(
    report.summary_table(best),
    "summary",
    f"The joint analysis, with {confidence} intervals.",
    note=f"The model is the {best.model} one, by {best.method}. A dash marks what is undefined.",
)
sentences = (report.comparison_sentence(best, measure) for measure in measures)
findings = [page.text(sentence) for sentence in sentences if sentence]
methods, results = page.text(report.methods_sentence(best)), " ".join(findings)

# %% tags=["paper"]
page.say(f"> **How to report it.** {methods} {results}")
page.notes(best.notes)

# %%
gain = report.widths_sentence(best, separate)
if gain:
    page.say(f"""
        ### What pairing buys

        @fig:pairing sets the joint analysis beside one bivariate analysis of each test.
        {page.text(gain)} The variance of a difference is the sum of the two variances less twice
        their covariance, and separate analyses take that covariance to be zero.
    """)
    page.figure(
        plots.pairing_gain(separate, best),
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
        report.simultaneous_table(best),
        "simultaneous",
        f"Differences in percentage points, with {confidence} intervals of three kinds.",
    )

# %%
others = {"Structured covariance": {"covariance": "structured"}, "t intervals": {"interval": "t"}}
if len(best.tests) == 2:
    others["Normal approximation"] = {"model": "normal"}
    if data and sampled:
        others["Bayesian"] = {"method": "Bayes", **mcmc}
remarks = [sampling.MISSING] if data and bayes and not sampled and len(best.tests) == 2 else []
for name, options in others.items():
    try:
        fits[name] = fit_studies(**options)
    except metalib.MetalibError as error:
        remarks.append(f"{name}: not fitted. {error}")
page.say("""
    ### Other models

    A conclusion is safer if it survives a change of model (@tab:models). The structured covariance
    gives all tests the same variances and correlations between studies. The $t$ intervals allow
    for the number of studies, and hold their level better when there are few.
""")
page.table(
    report.models_table(fits),
    "models",
    f"The same studies under other models, with {confidence} intervals.",
    note=report.warning(fits),
)
remarks += [
    f"{name}: {note}" for name in fits for note in fits[name].notes if note not in best.notes
]
page.notes(remarks)
if "Bayesian" in fits:
    page.say(page.text(fits["Bayesian"].definitions[0]))
    page.figure(
        plots.traces({"Bayesian model": fits["Bayesian"]}),
        "chains",
        "The draws of each pooled rate. Chains that agree look like one band of noise.",
        alt="Trace plots of the pooled rates, each with four chains.",
    )

# %% [markdown] tags=["review"]
# ## Subgroups and meta-regression

# %% tags=["review"]
observed, (a, b) = best.study_estimates().proportion, best.tests[:2]
which = f" of {a} minus {b}" if len(best.tests) > 2 else ""
differences = [
    Quantity(
        f"{measure.capitalize()} difference{which}",
        f"{measure}_difference[{a},{b}]",
        factor=100,
        decimals=1,
        observed=observed[f"{measure}[{a}]"] - observed[f"{measure}[{b}]"],
        unit="points",
    )
    for measure in measures
]
review = Review(studies, best, partial(refit_paired, level=level), differences, most_refits=12)
page.say(f"Differences from here on are {first} minus {second}, in percentage points.")
explained = sections.covariates(review, covariate, formula)

# %% [markdown] tags=["review"]
# ## Does one study drive the result?

# %% tags=["review"]
sections.manuscript(methods, results, explained, sections.influence(review))

# %% [markdown] tags=["exercise"]
# ## Try it yourself
#
# Raise the correlation in @fig:explorer, and watch which intervals respond. Even at 0 the joint
# analysis gains. Which link between the tests is left? In the notebook, put each result in `answer`
# and run the check below it.

# %% tags=["exercise", "explorer"]
from metalib.teaching import Slider, check_answer, explore, explorers

explore(
    explorers.agreement,
    """The normal model of the trisomy studies that report both signs, with their joint counts
    replaced by one hypothetical correlation.""",
    alt="The intervals of the differences are narrower in the joint analysis; the others are not.",
    correlation=Slider("Correlation within a study", 0, 0.95, 0.05, 0.6),
)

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
# The largest is 70, and the margins cannot choose within that range. So ask authors for the joint
# count. Where it is missing, the multinomial model adds up the probabilities of all these tables.

# %% [markdown] tags=["exercise"]
# #### Exercise: why pairing narrows a difference
#
# In that study, 68 patients were positive on both tests. What is the standard error of the
# difference between the two sensitivities, as a proportion? Compare it with the one for two
# separate groups of 100.
#
# *Hint:* among $n$ people, the two rates have the covariance $(p_{++} - p_A p_B) / n$.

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

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# The synthetic table below holds eight studies of CT and MRI. Fit the default model. What is the
# lower 95% limit of CT's sensitivity minus MRI's, as a proportion? Is MRI the better test?
#
# *Hint:* `metalib.fit_paired` has a term `sensitivity_difference[ct,mri]`. Look at the
# specificities too.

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

# %% [markdown] tags=["exercise"]
# #### Exercise: one test at a time
#
# Refit the synthetic table with each test pooled on its own. How many times as large is the
# standard error of the difference in sensitivity? Then do the same for CT's own sensitivity.
#
# *Hint:* set `covariance="separate"`, and compare the `.se` of the two fits.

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

# %% tags=["paper"]
ledger = paper.ledger(rows, uniform) if example and level == 0.95 else []
if example:
    fits |= {f"{n} studies, row {row}": fit for (n, row), fit in rows.items()}
    fits |= {f"{few} studies, row c, structured": structured}
    fits |= {f"{few} studies, {name.lower()}": fit for name, fit in versions.items()}
    page.say("## The paper's numbers and ours")

# %%
record = partial(
    page.record,
    {name: fit.to_dict() for name, fit in fits.items()},
    seeds={"MCMC": seed} if any(fit.posterior for fit in fits.values()) else {},
    data=sources,
)

# %% tags=["paper"]
record(ledger)

# %% tags=["review"]
record()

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
#   Healthcare Research and Quality, 2013.

# %%
if any(fit.posterior for fit in fits.values()):
    page.say(f"Sampling used NumPyro {version('numpyro')} and JAX {version('jax')}.")

# %% tags=["paper"]
if example:
    page.say(f"""
        The printed counts are from that report's Tables 1 and 2, and the completed ones from its
        first author's public research files (ttrikalin/m\\_dx\\_tests). The ledger takes each of
        the paper's sampled figures to rest on {paper.PAPER_EFFECTIVE_DRAWS} effective draws.
    """)

# %% tags=["summary"]
bullets = findings + [f"**What pairing buys.** {page.text(gain)}"] * bool(gain)
page.say("\n".join(f"- {bullet}" for bullet in bullets))

# %% tags=["summary", "review"]
page.say(f"- **Evidence.** {report.studies_sentence(best)}")
sections.model_used({"paired": best})

# %% tags=["summary", "paper"]
if example:
    page.say("""
        - **The paper's results come from counts that it does not print.** Its authors filled in
          what the studies left out. The figures above use the printed counts only, in a multinomial
          model that needs no MCMC.
        - **The example illustrates a method, and is not for clinical decisions.**
    """)
    if not sampled:
        page.say("This build ran no MCMC, so the paper's three Bayesian analyses are missing.")
if ledger:
    open_cases = unexplained(ledger)
    in_all = sum(entry["row"].startswith(f"{every} studies") for entry in open_cases)
    page.say(f"""
        {count(ledger, verdict="differs")} printed numbers differ from ours. For {len(open_cases)}
        the cause is not established; {in_all} of those are in the analyses of all {every} studies.
    """)
