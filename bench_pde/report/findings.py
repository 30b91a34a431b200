"""A suite's finding as labelled facts, and the fastest accurate method on each case."""

from collections import Counter
from collections.abc import Callable

from bench_pde.report import formats, terms
from bench_pde.report.cards import what_it_is
from bench_pde.report.costs import contest, cpu_solves, describe_break_even
from bench_pde.report.ranking import Standing, standings
from bench_pde.report.ranking_table import BREAK_EVEN, COST
from bench_pde.report.rows import Row
from bench_pde.report.study_page import study_pages
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Fact, Line, Table

MOST_NAMED, MOST_COUNTED = 3, 5
BEST_LABELS = {
    "learned": "Best model that learns from data alone",
    "hybrid": "Best model that also uses the equation",
}


def _fitted(suite: SuiteRows) -> list[Row]:
    """Return the rows of the trained models that may get a rank."""
    return [row for row in suite.rows if row.is_contender and row.track != "solver"]


def _in_prose(label: str) -> str:
    """Return a model's label for use in a sentence, where "mean" must not read as a statistic."""
    return (
        "the baseline that predicts the mean solution"
        if label.partition(" ")[0] == "mean"
        else label
    )


def _case_counts(suite: SuiteRows, holds: Callable[[Row], bool]) -> str:
    """Return a sentence that names the trained models for which `holds` is most often true.

    Each model is followed by its number of such cases.
    """
    cases_run = Counter(row.label for row in _fitted(suite))
    counts = Counter(row.label for row in _fitted(suite) if holds(row))
    ordered = sorted(counts, key=lambda label: (-counts[label], label))
    named = [
        f"{_in_prose(name)} on {counts[name]} of {formats.counted(cases_run[name], 'case')}"
        for name in ordered
    ]
    if len(named) > MOST_COUNTED + 1:
        most = formats.counted(counts[ordered[MOST_COUNTED]], "case")
        named[MOST_COUNTED:] = [f"and {len(named) - MOST_COUNTED} other models on at most {most}"]
    return f"{'; '.join(named) or 'No model'}."


def _is_faster(suite: SuiteRows, row: Row) -> bool:
    """Return whether the benchmark timed the row on a CPU as clearly faster than the solver."""
    race = contest(suite, row)
    return bool(race and race.is_won and not race.cost.is_on_gpu and not row.self_reported)


def _speed(suite: SuiteRows) -> list[Fact]:
    """Return the fact that says which models are faster than the solver at equal accuracy."""
    if not (suite.floors and _fitted(suite)):
        return []
    text = _case_counts(suite, lambda row: _is_faster(suite, row))
    accurate = filter(suite.is_as_accurate_as_solver, _fitted(suite))
    untimed = {row.label for row in accurate if row.self_reported or not cpu_solves(suite, row)}
    if untimed:
        text += f" Not timed on a CPU here: {formats.listed(sorted(untimed))}."
    return [Fact("Faster than the solver, and as accurate", text)]


def _accuracy(suite: SuiteRows) -> list[Fact]:
    """Return the facts that say which models reach the floors, and on how many cases."""
    in_h1 = _case_counts(suite, lambda row: suite.reaches_floor(row, "h1"))
    in_both = _case_counts(suite, suite.is_as_accurate_as_solver)
    return [
        Fact("Within 5 % of the solver's H¹ and L² errors", in_both),
        Fact("Within 5 % of the solver's H¹ error", in_h1),
    ]


def _why_first(suite: SuiteRows, best: Standing) -> str:
    """Explain why `best` ranks first, or return "" if it also most often has the lowest error."""
    ranked = {other.label: other for other in standings(suite, best.rows[0].track) if other.rank}
    rows = [row for standing in ranked.values() for row in standing.rows]
    lowest = Counter(
        min((row for row in rows if row.case == case), key=lambda row: row.mrh1).label
        for case in suite.protocol.cases
    )
    ((label, count),) = lowest.most_common(1)
    if count == lowest[best.label]:
        return ""
    reason = "its mean MRH¹ is lower"
    if best.at_floor > ranked[label].at_floor:
        reason = (
            "it reaches the H¹ floor on more cases. That holds on "
            f"{formats.counted(best.at_floor, 'case')} for {best.label}, and on only "
            f"{ranked[label].at_floor} for {label}"
        )
    return (
        f"The model {label} has the lowest MRH¹ most often, on {count} of {len(best.rows)} cases. "
        f"But {best.label} ranks higher, because {reason}."
    )


def _best(suite: SuiteRows, track: str) -> list[Fact]:
    """Return the fact that names the first-ranked models of a track, if it has any."""
    leaders = [standing for standing in standings(suite, track) if standing.rank in ("1", "1=")]
    if len(leaders) > 1:
        names = formats.listed([standing.label for standing in leaders], MOST_NAMED, "other models")
        return [Fact(BEST_LABELS[track], f"A tie between {names}.")]
    if not leaders:
        return []
    (best,) = leaders
    sentences = (f"{best.label}.", what_it_is(suite, best.rows[0]), _why_first(suite, best))
    return [Fact(BEST_LABELS[track], " ".join(filter(None, sentences)))]


def _against_published(suite: SuiteRows) -> list[Fact]:
    """Return the fact that says which learned models beat the best published MRH1."""

    def is_lower(row: Row) -> bool:
        published = [other.mrh1 for other in suite.rows_of(row.case) if other.published]
        # The published figures have three digits.
        rounded = float(formats.scientific(row.mrh1))
        return row.track == "learned" and rounded < min(published, default=0)

    if not (suite.publication and _fitted(suite)):
        return []
    title = "Learned models with a lower MRH¹ than the best published figure"
    return [Fact(title, _case_counts(suite, is_lower))]


def _cases_that_test_nothing(suite: SuiteRows) -> list[Fact]:
    """Return a warning about the cases on which even the mean solution reaches the H1 floor."""
    cases = [
        row.case
        for row in _fitted(suite)
        if row.model == "mean" and row.builtin and suite.reaches_floor(row, "h1")
    ]
    text = (
        f"On {formats.listed(list(dict.fromkeys(cases)))}, even the mean of the training solutions "
        "is within 5 % of the solver's H¹ error. The grid is too coarse to test a model there."
    )
    return [Fact("A case that tests nothing", text)] if cases else []


def _unresolved_cases(suite: SuiteRows) -> list[Fact]:
    """Return a warning about the cases whose floor is too large to be worth reaching."""
    cases = list(filter(suite.has_too_large_floor, suite.cases))
    text = (
        f"On {formats.listed(cases)}, the solver's own error against the finer grid is above 50 %. "
        "No model counts as being as accurate as the solver there. Use a finer grid."
    )
    return [Fact("A grid that is too coarse", text)] if cases else []


def _own_solvers(suite: SuiteRows) -> list[Fact]:
    """Return a statement of the unit of cost, if any case has a solver of its own."""
    cases = [
        case
        for case in suite.cases
        if any(row.records[0].own_solver for row in suite.measured_on(case))
    ]
    text = (
        f"On {formats.listed(cases)}, costs and speed-ups are measured against the problem's own "
        f"solver, and are marked {terms.OWN_SOLVER}. A slow solver flatters every model."
    )
    return [Fact("Unit of cost", text)] if cases else []


def finding(suite: SuiteRows) -> list[Fact]:
    """Return the facts of the suite's finding, with the two most important facts first."""
    match suite.finding:
        case "ranking":
            facts = _best(suite, "learned") + _speed(suite) + _against_published(suite)
            facts += _best(suite, "hybrid")
        case "accuracy":
            facts = _accuracy(suite)
        case "speed":
            facts = _speed(suite) + _against_published(suite)
        case _:
            (study,) = (study for study in suite.studies if study.finding == suite.finding)
            facts = study_pages(suite)[study.name].finding()
    return facts + _own_solvers(suite) + _unresolved_cases(suite) + _cases_that_test_nothing(suite)


def _advice_line(suite: SuiteRows, case: str) -> Line:
    """Return the table line with the fastest method that is as accurate as the solver on a case."""
    costs = {
        row: cost
        for row in suite.rows_of(case)
        if row.is_contender and not row.self_reported and suite.is_as_accurate_as_solver(row)
        if row.track == "solver" or _is_faster(suite, row)
        if (cost := cpu_solves(suite, row))
    }
    row = min(costs, key=lambda row: costs[row].value, default=None)
    if not row or row.model in terms.FULL_SOLVERS or costs[row].value > 1:
        return Line({"Case": case, "Method": "the solver", COST: "1"})
    name = f"{row.label}, a classical solver" if row.track == "solver" else row.label
    queries = describe_break_even(suite, row)
    return Line({"Case": case, "Method": name, COST: str(costs[row]), BREAK_EVEN: queries})


def advice(suite: SuiteRows) -> Table:
    """Return a table of the fastest method on each case that is as accurate as the solver."""
    note = (
        "For each case, this is the fastest method in this suite that is as accurate as the solver "
        "in both H¹ and L². "
        "A trained model saves time only after its break-even, which is the number of "
        "predictions that make up for its data and training."
    )
    lines = [_advice_line(suite, case) for case in suite.cases if case in suite.floors]
    return Table("", lines, note)
