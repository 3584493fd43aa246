"""What each column was taken as, and the sentence that says so."""

from dataclasses import dataclass, field

from metalib.tables.cells import quote
from metalib.words import joined, listed


@dataclass
class Account:
    """Filled in while a table is read. Columns go by their names in the file."""

    labels: list[str] | None = None
    """The columns that name the studies."""
    groups: dict[str, str] = field(default_factory=dict)
    """The columns that tell a study's rows apart, each with what it names."""
    results: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    made: set[str] = field(default_factory=set)
    """Columns that the reader has worked out."""
    selection: list[str] = field(default_factory=list)
    selectors: set[str] = field(default_factory=set)
    effect: str = ""
    arms: tuple[str, ...] = ()
    """The arm that is compared, and the reference."""
    compared: str | None = None
    """The column that names the arms."""
    several_rows: bool = False
    independent: bool = False
    """Whether rows with one label are to count as separate studies."""
    shared: dict[str, str] = field(default_factory=dict)
    ratios: dict[str, str] = field(default_factory=dict)
    """By outcome; the name "" stands for every outcome."""
    dropped: list[str] = field(default_factory=list)
    settled: str | None = None
    """The sentence of a table that has been checked before."""

    def sentence(self, result: str) -> str:
        """`result` is what a row of this kind of table holds, as "a proportion"."""
        if self.settled:
            return self.settled
        labels = joined(map(quote, self.labels)) if self.labels else ""
        if self.several_rows and not self.independent:
            parts = [f"Rows with the same {labels} were taken as one study"]
        else:
            parts = ["Each row was taken as a study" + (f", named by {labels}" if labels else "")]
        for meaning in dict.fromkeys(self.groups.values()):
            names = [n for n, own in self.groups.items() if own == meaning and n not in self.made]
            parts += [f"{_all(names)} as the {meaning}"] if names else []
        if self.effect:
            result = "the {} of {} against {} as the reference".format(self.effect, *self.arms)
        elif ratios := sorted(set(self.ratios.values())):
            result = joined(f"{ratio}s" for ratio in ratios)
        results = dict.fromkeys(name for name in self.results if name not in self.made)
        taken = f"{', '.join(parts)}, and {_all(list(results))} as its results ({result})"
        if self.selection:
            taken += f", in the rows where {joined(self.selection)}"
        used = {*results, *self.made, *self.groups, *(self.labels or ()), *self.selectors}
        unused = [name for name in dict.fromkeys(self.unused) if name not in used]
        if not unused:
            return f"{taken}; every column was used."
        verb = (
            "is not used unless it is named as a covariate"
            if len(unused) == 1
            else "are not used unless they are named as covariates"
        )
        return f"{taken}; {_all(unused)} {verb}."


def _all(names: list[str]) -> str:
    return joined(map(quote, names)) if len(names) <= 40 else listed(map(quote, names), 40)
