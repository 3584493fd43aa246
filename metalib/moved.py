"""Import paths that were released and have since moved. They all keep working.

A module's entry forwards all its names, and an entry "module:name" forwards that one. A name that
was also changed ends in ":new_name".
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MOVED = {
    "cache": "base.cache",
    "cores": "base.cores",
    "errors": "base.errors",
    "kinds": "base.kinds",
    "notes": "base.notes",
    "progress": "base.progress",
    "resources": "base.resources",
    "words": "base.words",
    "bayes.density": "models.bayes.density",
    "bayes.problem": "models.bayes.problem",
    "bayes.sampler": "models.bayes.sampler",
    "models.accuracy": "models.accuracy.model",
    "models.accuracy_counts": "models.accuracy.counts",
    "models.borrowing": "models.outcomes.borrowing",
    "models.by_study": "models.shared.by_study",
    "models.chasing": "models.outcomes.chasing",
    "models.clinical": "models.accuracy.clinical",
    "models.counts": "models.shared.counts",
    "models.covariates": "models.shared.covariates",
    "models.delta": "models.shared.delta",
    "models.inference": "models.shared.inference",
    "models.joint": "models.shared.joint",
    "models.joint_result": "models.shared.joint_result",
    "models.options": "models.shared.options",
    "models.outcomes": "models.outcomes.model",
    "models.paired": "models.paired.model",
    "models.paired_counts": "models.paired.counts",
    "models.paired_result": "models.paired.result",
    "models.paired_within": "models.paired.within",
    "models.posterior": "models.bayes.posterior",
    "models.proportions": "models.proportions.model",
    "models.result": "models.shared.result",
    "models.roc_lines": "models.accuracy.roc_lines",
    "models.sampling": "models.bayes.sampling",
    "models.threshold_choices": "models.thresholds.choices",
    "models.threshold_design": "models.thresholds.design",
    "models.threshold_result": "models.thresholds.result",
    "models.thresholds": "models.thresholds.model",
    "models.within_study": "models.shared.within_study",
    "plots.approximation": "papers.hamza2008.figures",
    "plots.bivariate_simulation": "papers.riley2007.figures",
    "plots.proportions_simulation": "papers.hamza2008.figures",
    "publishing.analyze": "review.report",
    "publishing.lab": "teaching.lab",
    "publishing.timetable": "teaching.timetable",
    "publishing.workshop": "teaching.workshop",
    "publishing.workshop_notebooks": "teaching.handouts",
    "replication.copas2018": "papers.copas2018.claims",
    "replication.hamza2008": "papers.hamza2008.claims",
    "replication.hamza2009": "papers.hamza2009.claims",
    "replication.ledger": "papers.ledger",
    "replication.riley2007": "papers.riley2007.claims",
    "replication.trikalinos2013": "papers.trikalinos2013.claims",
    "reporting.accuracy": "review.accuracy",
    "reporting.bivariate_simulation": "papers.riley2007.tables",
    "reporting.borrowing": "review.borrowing",
    "reporting.fnac_cage": "papers.hamza2009.tables",
    "reporting.numbers": "formatting",
    "reporting.outcomes": "review.outcomes",
    "reporting.paired": "review.paired",
    "reporting.proportions": "review.proportions",
    "reporting.proportions_simulation": "papers.hamza2008.tables",
    "reporting.thresholds": "review.thresholds",
    "reporting.trisomy": "papers.trikalinos2013.tables",
    "reporting.words": "base.words",
    "simulation.borrowing": "papers.copas2018.scenarios",
    "tables.groups": "tables.reading",
    "models.options:listed": "base.words",
    "plots.accuracy:funnel": "plots.funnels",
    "plots.borrowing:intervals_by_correlation": "papers.copas2018.figures",
    "plots.borrowing:ratio_contours": "papers.copas2018.figures",
    "plots.outcomes:surrogate": "papers.riley2007.figures",
    "plots.paired:logit_pairs": "papers.trikalinos2013.figures",
    "plots.paired:ellipse_and_rectangle": "papers.trikalinos2013.figures",
    "plots.proportions:estimates_by_nodes": "papers.hamza2008.figures",
    "plots.proportions:profile_likelihoods": "papers.hamza2008.figures",
    "models.threshold_choices:lines_at_each_threshold": "papers.hamza2009.claims",
    "reporting.thresholds:area_range": "papers.hamza2009.tables",
    "reporting.thresholds:improper_sentence": "papers.hamza2009.tables",
    "reporting.thresholds:intercepts_and_slopes": "papers.hamza2009.figures",
    "publishing.analyze:analyze": "review.report:analyze_with",
    "review:refit_outcomes": "review.released",
    "review:refit_paired": "review.released",
    "review:refit_thresholds": "review.released",
    "review.groups:fit_each": "review.released",
    "plots.thresholds:line_panels": "papers.hamza2009.figures",
    "plots.thresholds:one_point_is_not_enough": "papers.hamza2009.figures",
    "replication.ledger:unexplained": "papers.ledger:open_entries",
    "replication.trikalinos2013:RATES": "papers.trikalinos2013.described",
    "replication.trikalinos2013:RIDGE": "papers.trikalinos2013.described",
    "replication.trikalinos2013:ROWS": "papers.trikalinos2013.described",
    "replication.trikalinos2013:analyses": "papers.trikalinos2013.described",
    "reporting.accuracy:correlation_sentence": "papers.riley2007.tables",
    "reporting.borrowing:simulation_table": "papers.copas2018.tables",
    "reporting.outcomes:models_table": "papers.riley2007.tables",
    "reporting.paired:label": "papers.trikalinos2013.tables",
    "reporting.paired:sampling_table": "papers.trikalinos2013.tables",
    "reporting.proportions:at_zero_sentence": "papers.hamza2008.tables",
    "reporting.proportions:contrast_sentence": "papers.hamza2008.tables",
    "reporting.proportions:estimates_table": "papers.hamza2008.tables",
    "reporting.proportions:headline": "papers.hamza2008.tables",
    "reporting.proportions:methods_table": "papers.hamza2008.tables",
    "reporting.proportions:nodes_sentence": "papers.hamza2008.tables",
    "reporting.proportions:rate_unit": "formatting",
    "reporting.thresholds:simulation_table": "papers.hamza2009.tables",
    "reporting.words:named_notes": "review.sentences",
    "reporting.words:people_tested": "review.sentences",
    "simulation.bivariate:ACCURACY_SCENARIOS": "papers.riley2007.scenarios",
    "simulation.bivariate:FURTHER_SCENARIOS": "papers.riley2007.scenarios",
    "simulation.bivariate:PAPER_SCENARIOS": "papers.riley2007.scenarios",
    "simulation.bivariate:VIII_AS_PRINTED": "papers.riley2007.scenarios",
    "simulation.bivariate:implied_correlations": "papers.riley2007.scenarios",
    "simulation.bivariate:synthetic_cd4": "papers.riley2007.scenarios",
    "simulation.proportions:PAPER_SCENARIOS": "papers.hamza2008.scenarios",
    "simulation.proportions:SKEWED_SCENARIOS": "papers.hamza2008.scenarios",
    "simulation.thresholds:SCENARIOS": "papers.hamza2009.scenarios",
    "simulation.thresholds:as_table": "papers.hamza2009.scenarios",
    "simulation.thresholds:synthetic_cage": "papers.hamza2009.scenarios",
    "simulation.thresholds:synthetic_fnac": "papers.hamza2009.scenarios",
    "teaching.explorers:agreement": "papers.trikalinos2013.exercises",
    "teaching.explorers:boundary": "papers.riley2007.exercises",
    "teaching.explorers:lending": "papers.copas2018.exercises",
    "teaching.explorers:pooling_bias": "papers.hamza2008.exercises",
    "teaching.explorers:slopes": "papers.hamza2009.exercises",
    "teaching.keys:telomerase_logits": "papers.riley2007.exercises",
}
_OLD_MODULES = {f"metalib.{old.partition(':')[0]}" for old in MOVED}
_OLD_MODULES |= {name.rpartition(".")[0] for name in _OLD_MODULES} - {"metalib"}


def keep_importable() -> None:
    """Let Python's import system find the old paths.

    >>> from metalib.reporting.numbers import percent
    >>> percent.__module__
    'metalib.formatting'
    """
    sys.meta_path.insert(0, _Finder())


class _Finder(Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _OLD_MODULES:
            return None
        spec = PathFinder.find_spec(name, path)
        # A folder that holds nothing but old bytecode has no origin.
        if spec is None or spec.origin is None:
            return ModuleSpec(name, self, is_package=True)
        spec.loader = _StillThere(name, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("metalib.")
        if old in MOVED and not any(key.startswith((f"{old}:", f"{old}.")) for key in MOVED):
            # A module that moved whole is the same object under both names.
            sys.modules[module.__name__] = import_module(f"metalib.{MOVED[old]}")
        else:
            vars(module)["__getattr__"] = partial(_forwarded, module)


class _StillThere(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        forwarded, own = partial(_forwarded, module), vars(module).get("__getattr__")

        def either(name: str) -> Any:
            has_moved = f"{module.__name__.removeprefix('metalib.')}:{name}" in MOVED
            return own(name) if own and not has_moved else forwarded(name)

        vars(module)["__getattr__"] = either


def _forwarded(module: ModuleType, name: str) -> Any:
    old = module.__name__.removeprefix("metalib.")
    if f"{old}.{name}" in MOVED:
        return import_module(f"metalib.{old}.{name}")
    home, _, renamed = (MOVED.get(f"{old}:{name}") or MOVED.get(old, "")).partition(":")
    is_submodule = PathFinder.find_spec(name, vars(module).get("__path__", []))
    if not home or is_submodule or (name.startswith("__") and name != "__all__"):
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    new = import_module(f"metalib.{home}")
    if name == "__all__":
        singles = [key.partition(":")[2] for key in MOVED if key.startswith(f"{old}:")]
        return [public for public in dir(new) if not public.startswith("_")] + singles
    return getattr(new, renamed or name)
