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
# # Several thresholds: one point per study cannot draw a curve
#
# A summary ROC curve fitted through one point per study rests on an assumption that the data cannot
# check. When studies report two or more thresholds, the curve can be estimated in earnest.

# %% [markdown] tags=["review"]
# # Meta-analysis of a test with several thresholds
#
# One summary ROC curve from all thresholds, and the accuracy to expect at each of them.

# %% tags=["parameters"]
data: str | None = None  # a table of your own; None for the bundled one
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
from functools import partial
from pathlib import Path

from metalib.models.options import check_level
from metalib.models.threshold_choices import fit_each_covariance, lines_at_each_threshold
from metalib.reporting import thresholds as report
from metalib.reporting.numbers import limits, number, percent, with_se
from metalib.reporting.words import joined

import metalib
from metalib.plots import thresholds as plots
from metalib.publishing import page
from metalib.resources import DATA
from metalib.review import Quantity, Review, refit_thresholds, sections
from metalib.tables import at_threshold

check_level(level)
confidence = percent(level, None)
sources = {"The Wells score": DATA / "wells.csv", "Exhaled nitric oxide": DATA / "feno.csv"}
if data:
    sources = {"The test": Path(data).expanduser()}
tables = {
    name: metalib.read(path, "thresholds", sheet=sheet, columns=columns, encoding=encoding)
    for name, path in sources.items()
}
curves = {
    name: metalib.fit_thresholds(table, thresholds=thresholds, level=level)
    for name, table in tables.items()
}
fits = dict(curves)
teaching = False

# %% tags=["paper"]
from metalib.replication import hamza2009
from metalib.replication.ledger import count
from metalib.reporting import fnac_cage as paper_report

from metalib.simulation import check_seed, replications_for, simulate, statistic
from metalib.simulation.thresholds import SCENARIOS, SPECIFICITY, synthetic_cage, synthetic_fnac

check_seed(seed)
replications = replications_for(replications, quick)
if thresholds and not data:
    raise metalib.InputError("thresholds picks the cut-offs of your own table. Give it as data.")

# %% tags=["paper"]
given = {
    name: Path(path).expanduser() for name, path in {"FNAC": fnac, "CAGE": cage}.items() if path
}
sources |= given
teaching = True
examples = {"FNAC": synthetic_fnac(seed), "CAGE": synthetic_cage(seed)}
examples |= {name: metalib.read(path, "thresholds") for name, path in given.items()}

# %% [markdown] tags=["paper"]
# ## The question
#
# Many tests give more than a yes or a no: a score, a concentration, a grade. Each threshold turns
# the result into a two-by-two table, and moving the threshold traces the test's ROC curve. What is
# that curve in a typical study?
#
# On the logit scale, write $\eta$ (eta) for the sensitivity and $\xi$ (xi) for one minus the
# specificity. An ROC curve is then nearly a straight line, $\eta = \alpha + \beta\xi$. A larger
# $\alpha$ lifts the whole curve, and $\beta$ says how fast sensitivity is gained as the threshold
# is loosened. The usual bivariate analysis takes one threshold from each study, and so sees one
# point of each line.

# %% tags=["paper"]
page.figure(
    plots.one_point_is_not_enough(),
    "idea",
    """A constructed example. The same six studies (dots) could lie on shallow curves or on steep
    ones (thin lines). The average curve (thick line) differs, and no amount of such data can tell
    which is right.""",
    alt="Two panels with the same six points. Short parallel lines through the points are shallow "
    "in one panel and steep in the other.",
)

# %% [markdown] tags=["paper"]
# ## Five lines through one cloud
#
# The bivariate model describes the cloud of points in @fig:idea by its variances $\sigma_\xi^2$
# and $\sigma_\eta^2$ and its covariance $\sigma_{\xi\eta}$. At least five lines through its centre
# have been offered as "the" summary curve. Their slopes are
#
# $$\begin{aligned}
# &\eta \text{ on } \xi\text{:} && \sigma_{\xi\eta} / \sigma_\xi^2 \\
# &\xi \text{ on } \eta\text{:} && \sigma_\eta^2 / \sigma_{\xi\eta} \\
# &\text{D on S:} && (\sigma_\eta^2 + \sigma_{\xi\eta}) / (\sigma_\xi^2 + \sigma_{\xi\eta}) \\
# &\text{Rutter and Gatsonis:} && \sigma_\eta / \sigma_\xi \\
# &\text{major axis:} && \text{the cloud's longest direction.}
# \end{aligned}$$
#
# D on S regresses the difference $\eta - \xi$ on the sum. Each line is the studies' true average
# curve under one particular correlation between how good a study's curve is and where on it the
# study chose to operate. We call that the line's *assumed correlation*. A line that slopes
# downwards is *improper*: no test loses sensitivity when its threshold is loosened.

# %% [markdown]
# ## A model for all thresholds
#
# The multivariate random-effects model (MREM) gives study $i$ a line of its own, of logit
# sensitivity $\eta$ against logit false-positive rate $\xi$, and a place on it for each
# threshold $j$:
#
# $$\eta_{ij} = \alpha_i + \beta\,\xi_{ij}, \qquad \xi_{ij} = \bar\xi_j + \Delta_i + \delta_{ij}.$$
#
# The intercept $\alpha_i$ says how well the test does in that study. $\Delta_i$ moves all its
# thresholds together, and $\delta_{ij}$ moves each on its own. All three are normal, and
# $\alpha_i$ may be correlated with $\Delta_i$. That correlation is estimated, not assumed.
# Given these, the counts in the categories are multinomial, so an empty cell needs
# no correction.

# %% [markdown] tags=["paper"]
# ## What follows from the paper's estimates
#
# Hamza and colleagues (2009) proposed the MREM with two examples: fine-needle aspiration cytology
# (FNAC) of breast lumps, and the CAGE questionnaire for alcohol problems. Neither study table is
# shipped. But the five lines, every area and the sensitivities follow from the printed
# estimates, so those can be recomputed.

# %% tags=["paper"]
printed = {name: hamza2009.printed_lines(name) for name in examples}
in_primary_care = printed["CAGE"].assign(α=lambda lines: lines["α"] + lines["γ"])
panels = {
    "FNAC": printed["FNAC"],
    "CAGE, other care": printed["CAGE"],
    "CAGE, primary care": in_primary_care,
}
page.figure(
    plots.line_panels(
        {title: lines[["α", "β"]].T.to_dict("list") for title, lines in panels.items()}, lowest=50
    ),
    "printed",
    "The paper's Figures 1 and 3, redrawn from its printed estimates (upper half only).",
    alt="For FNAC the five bivariate curves fan out around the MREM curve. For CAGE they lie "
    "close together, a little above it.",
)
page.table(
    paper_report.recomputed_table(printed),
    "printed",
    "The paper's Tables 3 and 4, recomputed from its printed estimates.",
    note="""The MREM's $\\alpha$, $\\beta$ and $\\gamma$ are as printed. $\\gamma$ is the shift of
    the intercept in primary care.""",
)
slopes, areas = printed["FNAC"]["β"].drop("mrem"), printed["FNAC"].AUC.drop("mrem")
mrem_line = printed["FNAC"].loc["mrem"]
page.say(f"""
    For FNAC, the same bivariate fit gives slopes from {number(slopes.min())} to
    {number(slopes.max())}, and areas from {number(areas.min())} to {number(areas.max())}
    (@fig:printed and @tab:printed). For CAGE the choice matters little, because its cloud is long
    and thin. Our areas are exact. The paper's are mostly a little smaller, and come back if the
    curve is replaced by 50 straight pieces: for the FNAC MREM that gives
    {number(hamza2009.coarse_area(mrem_line["α"], mrem_line["β"]), 3)} in place of
    {number(mrem_line.AUC, 3)}. @tab:printed-rates gives the MREM's points on these curves.
""")
page.table(
    paper_report.recomputed_rates(printed),
    "printed-rates",
    "The MREM's printed specificities (%), and the sensitivities (%) that follow from them.",
)

# %% [markdown] tags=["paper"]
# ## The analysis of real studies

# %% tags=["paper"]
if data is None:
    page.say("""
        Two published tables show the whole analysis. The **Wells score** sorts people with a
        suspected deep vein thrombosis into high, moderate and low risk. **Exhaled nitric oxide** is
        a test for asthma, cut here at 30, 20 and 10 parts per billion; some of its cells are empty.
        In both, threshold 1 is the strictest.
    """)

# %% [markdown] tags=["review"]
# ## The summary curve

# %%
for at, (name, fit) in enumerate(curves.items()):
    if teaching:
        page.say(f"### {name}")
    sections.reading(tables[name], fit.notes, own=bool(data))
    show_thresholds = partial(
        page.table,
        report.thresholds_table(fit),
        f"thresholds-{at}",
        f"{name}: accuracy at each threshold in the typical study, with {confidence} intervals.",
    )
    if not fit.has_curve:
        show_thresholds()
        continue
    page.say(f"""
        The MREM gives {report.headline(fit)} (@fig:curve-{at}). Its slope is
        {with_se(*fit["beta"][:2])}, where 1 would make the curve symmetric.
        {report.tests_sentence(fit.likelihood_ratio_tests())}
    """)
    page.figure(
        plots.summary_and_studies(fit),
        f"curve-{at}",
        f"""{name}. **A:** the summary curve. The confidence band is for that curve, and the
        prediction band for the curve of a new study. **B:** each study's observed points, and its
        own curve as the model estimates it.""",
        alt=f"A summary ROC curve and the studies' own curves: {report.headline(fit)}.",
        cover=True,
    )
    show_thresholds()
    by_threshold = teaching and lines_at_each_threshold(
        tables[name], thresholds=thresholds, level=level
    )
    if by_threshold:
        points = fit.study_points().swaplevel()
        lines = {
            f"Threshold {j}": report.intercepts_and_slopes(f, fit) for j, f in by_threshold.items()
        }
        page.figure(
            plots.line_panels(lines, {f"Threshold {j}": points.loc[j] for j in by_threshold}),
            f"lines-{at}",
            f"{name}: the five lines of a bivariate fit to one threshold alone (circles).",
            alt="For each threshold, five bivariate curves beside the same MREM curve.",
        )
        page.say(f"""
            Had we kept only one threshold, the area could have been anything from
            {limits(report.area_range(*by_threshold.values()))}, depending on the threshold and the
            line (@fig:lines-{at}). {report.improper_sentence(by_threshold)}
        """)
    page.table(
        report.covariances_table(
            fit_each_covariance(tables[name], thresholds=thresholds, level=level)
        ),
        f"covariances-{at}",
        f"{name}: other covariances of a study's thresholds, and a random slope.",
        note="""A lower Akaike information criterion (AIC) is better. Compound is the model above.
        Forms that add nothing, or too many parameters, for this many thresholds are left out.""",
    )
    if teaching:
        paragraphs = report.methods_paragraph(fit), report.results_paragraph(fit)
        page.say(f"> **How to report it.** {' '.join(paragraphs)}")

# %%
if all(fit.has_curve for fit in curves.values()):
    page.say("### The parameters\n\n@tab:parameters gives the fitted models in full.")
    page.table(
        report.parameters_table(curves), "parameters", "MREM estimates, with standard errors."
    )

# %% [markdown] tags=["review"]
# ## The studies at each threshold

# %% tags=["review"]
table = tables[name]
for threshold in fit.thresholds[""]:
    page.figure(
        plots.threshold_forest(fit, at_threshold(table, threshold, thresholds), threshold),
        f"forest-{threshold}",
        f"""Threshold {report.threshold_name(fit, threshold)}: the studies with exact {confidence}
        intervals, and the model's summary.""",
        alt=f"Paired forest plots of sensitivity and specificity at threshold {threshold}.",
    )

# %% [markdown] tags=["review"]
# ## Subgroups and meta-regression

# %% tags=["review"]
followed = {"Area under the curve": "auc", "Slope β": "beta"}
if not fit.has_curve:
    followed = {
        f"{m.capitalize()} at {threshold}": f"{m}[{threshold}]"
        for m in ("sensitivity", "specificity")
    }
review = Review(
    table,
    fit,
    partial(refit_thresholds, main=fit, thresholds=thresholds),
    [Quantity.plain(label, term, fit) for label, term in followed.items()],
    most_refits={2: 30, 3: 20, 4: 10}.get(len(fit.thresholds[""]), 3),
)
explained = sections.covariates(review, covariate, formula)

# %% [markdown] tags=["review"]
# ## Does one study drive the result?

# %% tags=["review"]
robust = sections.influence(review)

# %% tags=["review"]
sections.manuscript(report.methods_paragraph(fit), report.results_paragraph(fit), explained, robust)
page.record({"Main": fit.to_dict()}, data={"studies": sources[name]})

# %% [markdown] tags=["paper"]
# ## The paper's two analyses, step by step

# %% tags=["paper"]
analyses = {name: hamza2009.analyse(name, table, level) for name, table in examples.items()}
called = {name: name if name in given else f"Synthetic {name}" for name in examples}
for name, found in analyses.items():
    fits |= {f"{called[name]}, bivariate": found.bivariate, f"{called[name]}, MREM": found.mrem}
if missing := [name for name in examples if name not in given]:
    page.say(f"""
        > **The {joined(missing)} studies in this section are synthetic.** They are drawn from the
        > paper's MREM estimates, with study sizes of our choosing, and reproduce nothing. The FNAC
        > counts are in the paper's additional file 1, and the CAGE counts in Aertgeerts and
        > colleagues (2004). Type them in as `study, diseased_1, …, healthy_1, …`, with category 1
        > the most suggestive of disease and, for CAGE, a column `primary_care` of ones and zeros.
        > Then build with `-p fnac FILE -p cage FILE`, and the ledger compares every estimate.
    """)

# %% tags=["paper"]
first = analyses["FNAC"]
page.say(f"""
    ### {called["FNAC"]} studies

    First count suspect results as positive, and fit the bivariate model to the
    {first.mrem.studies} two-by-two tables. Its five lines have areas from
    {limits(report.area_range(first.lines))} (@tab:fnac). Then fit the MREM to all three
    categories. The second threshold settles the slope, and gives every study a curve of its own
    (@fig:fnac). {report.tests_sentence(first.tests)}
""")
page.notes(paper_report.notes_of(first.lines, first.mrem))
page.table(
    paper_report.lines_table(first.lines, first.mrem),
    "fnac",
    f"{called['FNAC']} studies: the five bivariate lines and the MREM, as in the paper's Table 3.",
)
page.figure(
    plots.summary_and_studies(first.mrem),
    "fnac",
    f"{called['FNAC']} studies. Panel B corresponds to the paper's Figure 2.",
    alt="A summary ROC curve with its bands, and a curve for each study, all of the same shape.",
)

# %% tags=["paper"]
second = analyses["CAGE"]
settings = {
    label: second.mrem.at({"primary_care": z}) for z, label in enumerate(hamza2009.SETTINGS)
}
shift = second.mrem["coefficient[alpha,primary_care]"]
page.say(f"""
    ### {called["CAGE"]} studies

    CAGE has five scores, so four thresholds; the bivariate fit counts two or more as positive. Both
    models now let the intercept shift by $\\gamma$ in primary care (@tab:cage). In the MREM that
    shift is {number(shift.estimate)} ({confidence} CI {limits(shift)}), which takes the area from
    {number(settings["other care"]["auc"].estimate, 3)} to
    {number(settings["primary care"]["auc"].estimate, 3)}.
    {report.tests_sentence(second.tests)} A variance cannot be negative, so the second $p$ comes
    from an equal mixture of $\\chi^2_0$ and $\\chi^2_1$.
""")
page.notes(paper_report.notes_of(second.lines, second.mrem))
page.table(
    paper_report.lines_table(second.lines, settings["other care"]),
    "cage",
    f"{called['CAGE']} studies, outside primary care, as in the paper's Table 4.",
)
page.table(
    report.thresholds_table(settings["primary care"]),
    "cage-thresholds",
    f"{called['CAGE']} studies, in primary care: accuracy with {confidence} intervals.",
)

# %% [markdown] tags=["paper"]
# ## Does the MREM find the true curve? A simulation
#
# Real studies cannot say which curve is right. So we draw synthetic ones from a known curve, and
# give the MREM all their thresholds and the bivariate model only one.

# %% tags=["paper"]
simulation = simulate(SCENARIOS, replications=replications, seed=seed, level=level)
truth = SCENARIOS[0]
page.figure(
    plots.line_panels(
        {
            f"Covariance of α and Δ: {number(s.cov_alpha_delta)}": s.population_lines()
            | {"mrem": (s.alpha, s.beta)}
            for s in SCENARIOS
        },
        reference="True curve",
    ),
    "truth",
    "Where the five bivariate lines would end up with endlessly many synthetic studies.",
    alt="With no covariance, one of the five lines lies on the true curve. With a negative "
    "covariance, that line misses it.",
)
page.table(
    report.simulation_table(simulation),
    "simulation",
    f"Errors in {replications:,} synthetic meta-analyses per scenario (Monte Carlo SEs).",
    note=f"""Each has {truth.studies} studies of about {truth.diseased} diseased and {truth.healthy}
    healthy people, with two thresholds; the bivariate lines use the second. The sensitivity is read
    at a specificity of {percent(SPECIFICITY, 0)}. Improper curves are left out of the errors.""",
)
coverage = simulation.query("statistic == 'coverage'")
converged = statistic(simulation, "mrem", "fit", "converged")
biases = simulation.query("statistic == 'bias' and term == 'sensitivity'").assign(
    size=lambda found: found.value.abs()
)
worst = 100 * biases.groupby(biases.method == "mrem")["size"].max()
page.say(f"""
    The two scenarios share one true curve. In the first, a study's thresholds are unrelated to its
    intercept, which is just what the $\\eta$ on $\\xi$ line assumes, and that line is right
    (@fig:truth). In the second it is wrong, and nothing in the two-by-two tables would say so. At a
    specificity of {percent(SPECIFICITY, 0)}, the MREM's sensitivity is biased by at most
    {number(worst[True], 1)} points, against up to {number(worst[False], 0)} for
    the bivariate lines (@tab:simulation). Its {confidence} intervals
    for $\\alpha$, $\\beta$ and the area held the truth in {percent(coverage.value.min(), 0)} to
    {percent(coverage.value.max(), 0)} of data sets (Monte Carlo standard error up to
    {number(100 * coverage.mcse.max(), 1)} points). Of the {converged.sets.sum():,} fits,
    {round((converged.value * converged.sets).sum()):,} converged.
""")

# %% [markdown] tags=["exercise"]
# ## Try it yourself
#
# Drag the slope in @fig:explorer. On the left every slope passes through the studies equally well.
# Find the one that also suits the points on the right. In the notebook, put each result in `answer`
# and run the check below it.

# %% tags=["exercise", "explorer"]
from metalib.teaching import Slider, check_answer, explore, explorers

explore(
    explorers.slopes,
    """Curves of one slope, drawn through each Wells study's point at one threshold (left), and set
    against its point at the other (right). Points are shrunken estimates from bivariate fits.""",
    alt="Steep curves pass through the points of one threshold and miss those of the other.",
    slope=Slider("Slope β", 0.2, 3, 0.05, 2),
    threshold=Slider("Threshold on the left", 1, 2, 1, 1),
)

# %% [markdown] tags=["exercise"]
# #### Exercise: two curves through one point
#
# A study has a sensitivity of 70% at a specificity of 90%. Draw two lines through that point in
# logit space, with slopes 2 and 0.5. At a specificity of 70%, by how much does the first one's
# sensitivity exceed the second's? Give a proportion.
#
# *Hint:* $\xi$ is the logit of *one minus* the specificity, and `expit` undoes `logit`.

# %% tags=["exercise"]
from scipy.special import expit, logit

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
# #### Exercise: a curve that runs downhill
#
# Reduce the Wells studies to two-by-two tables at threshold 2, and fit the bivariate model. What is
# the slope of the $\eta$ on $\xi$ line? Could any one study's ROC curve have that slope?
#
# *Hint:* change the threshold below. The term is `beta[eta_on_xi]`.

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
# Within a study, a looser threshold can never lower the sensitivity. This line describes how
# studies differ from each other. Here those with a better sensitivity also tend to have a better
# specificity.

# %% [markdown] tags=["exercise"]
# #### Exercise: the second point
#
# In the second Wells study, 30, 12 and 4 of the diseased scored high, moderate and low, as did 15,
# 55 and 84 of the healthy. What is the slope of this study's own line in logit space?
#
# *Hint:* a threshold counts its own category, and all higher scores, as positive.

# %% tags=["exercise"]
answer = None

# %% tags=["solution"]
from scipy.special import logit

rise = logit((30 + 12) / 46) - logit(30 / 46)
run = logit((15 + 55) / 154) - logit(15 / 154)
answer = rise / run

# %% tags=["exercise"]
check_answer("second-point", answer)

# %% [markdown] tags=["solution"]
# Two points from the same people fix a slope, with no assumption about how studies differ. The MREM
# pools this kind of evidence, and allows for the noise in each study's points.

# %% [markdown] tags=["exercise"]
# #### Exercise: a new table
#
# The synthetic table below holds eight studies of a score with three categories. You want to rule
# disease *out*. Fit the MREM, choose the threshold for that job, and give the lower 95% limit of
# its sensitivity.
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

# %% [markdown] tags=["paper"]
# ## The paper's numbers and ours

# %% tags=["paper"]
real = {name: analyses[name] for name in given}
ledger = hamza2009.ledger(real) if data is None and level == 0.95 else []
if ledger and missing:
    page.say(f"""
        Without the {joined(missing)} counts, "reproduced" means only that a number follows from the
        paper's other printed numbers, within their rounding. The fits are unchecked.
    """)

# %% tags=["paper"]
page.record(
    fits={label: fit.to_dict() for label, fit in fits.items()},
    ledger=ledger,
    seeds={"simulation and synthetic data": seed},
    data=sources,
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

# %% [markdown] tags=["paper"]
# - The Wells counts are those analysed by Cerullo and colleagues (*Res Synth Methods*
#   2022;13:595), who credit Novielli and colleagues, summed over the D-dimer result.
# - The nitric oxide counts are from Schneider and colleagues (2017): the ten groups of patients
#   for which all three cut-offs are reported.

# %% tags=["summary", "paper"]
page.say("\n".join(f"- **{name}** has {report.headline(fit)}." for name, fit in curves.items()))

# %% tags=["summary", "paper"]
page.say(f"""
    - **One threshold leaves the curve open.** The paper's bivariate fit of breast cytology (FNAC)
      allows areas from {number(areas.min())} to {number(areas.max())}, by an untestable choice of
      line.
    - **Two or more settle it.** In synthetic studies a model of all thresholds missed the
      sensitivity at {percent(SPECIFICITY, 0)} specificity by at most {number(worst[True], 1)}
      points on average, and the bivariate lines by up to {number(worst[False], 0)}.
""")
if unchecked := count(ledger, verdict="no_data"):
    page.say(f"""
        We do not have the paper's {joined(missing)} counts, so {unchecked} of its numbers cannot be
        checked, and we show its analyses on synthetic stand-ins.
    """)

# %% tags=["summary", "review"]
page.say(f"""
    - **Result.** The test has {report.headline(fit)}. @tab:thresholds-0 gives each threshold.
    - **Evidence.** {report.evidence_sentence(fit)}
    - **Heterogeneity.** {report.heterogeneity_sentence(fit)}
""")
sections.model_used({"thresholds": fit})
