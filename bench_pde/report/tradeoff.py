"""A case's plots: what each shows of error against cost, and the line that decides in it."""

from collections.abc import Iterable
from dataclasses import dataclass

from bench_pde.report import formats
from bench_pde.report.costs import Ratio, cpu_solves, solver_curve
from bench_pde.report.labels import Point
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import model_order
from bench_pde.results.floors import NEAR_FLOOR, SMALLEST_ERROR
from bench_pde.system.files import path_name

# Where cases have equally many rows, the first of these stands for its suite.
PREFERRED = ("cookie-variable-32", "threshold-4096", "uniform-100")
# The axis ends so many times below the best model, as solvers go on to 1e-10.
DEPTH = 3
LEAST_EXCESS = 1e-3
FLOOR_METRIC = "mrh1_ref"
# The plots of the Markdown pages: the metric, and how its file's name ends.
FILES = {FLOOR_METRIC: "+floor.svg", "mrh1": ".svg"}


@dataclass(frozen=True)
class Plot:
    title: str
    axis: str
    points: dict[Row, Point]
    """Cost, and the height on the axis."""
    least: float
    """The axis need go no lower."""
    levels: dict[str, float]
    """Horizontal lines that only orient."""
    rule: str = ""
    """What the line that decides means. Beyond it, the plot is shaded."""
    floor: float | None = None
    curve: tuple[Point, ...] = ()
    is_percent: bool = False


@dataclass(frozen=True)
class Picture:
    suite: SuiteRows
    case: str
    costs: dict[Row, Ratio]

    def path(self, metric: str) -> str:
        return f"plots/{path_name(self.suite.name)}/{path_name(self.case)}{FILES[metric]}"

    @property
    def title(self) -> str:
        return f"{self.case} at {self.suite.protocol.cells} cells"

    @property
    def metrics(self) -> list[str]:
        return [m for m in self.suite.metrics if all(m in row.scores for row in self.costs)]

    def _above_the_floor(self) -> Plot:
        """On the very figure that the rule uses, so that the line decides."""
        multiples = {row: self.suite.times_the_floor(row, "h1") or 1 for row in self.costs}
        points = {row: (cost.value, multiples[row] - 1) for row, cost in self.costs.items()}
        return Plot(
            "Which models reach the H¹ floor?",
            "error above the floor, against the reference",
            points,
            LEAST_EXCESS,
            {},
            "Below the line, a model reaches the H¹ floor.",
            floor=NEAR_FLOOR - 1,
            is_percent=True,
        )

    def plot(self, metric: str) -> Plot:
        if metric == FLOOR_METRIC:
            return self._above_the_floor()
        points = {row: (cost.value, row.scores[metric].mean) for row, cost in self.costs.items()}
        published = (row for row in self.suite.rows_of(self.case) if row.published)
        levels = {row.label: row.scores[metric].mean for row in published if metric in row.scores}
        if floor := self.suite.floors.get(self.case, {}).get(metric):
            levels["floor in this norm"] = floor
        fitted = [error for row, (_, error) in points.items() if row.track != "solver"]
        lowest = min([*levels.values(), *fitted], default=0)
        shown = (formats.METRIC_NAMES[metric], points, max(lowest / DEPTH, SMALLEST_ERROR), levels)
        solvers = [point for row, point in points.items() if row.track == "solver"]
        curve = pareto_front(solver_curve(self.suite, self.case) or solvers)
        if metric != "mrh1" or not curve:
            return Plot("Error against cost", *shown)
        rule = "The line is the solver. A filled point in the green area is faster, beyond a tie."
        return Plot("Which models are faster than the solver?", *shown, rule, curve=tuple(curve))


def plan_pictures(suite: SuiteRows) -> list[Picture]:
    """One for each case that has a row with a cost in solves."""
    pictures = []
    for case in suite.cases:
        rows = sorted((row for row in suite.rows_of(case) if not row.flaw), key=model_order)
        costs = {row: cost for row in rows if (cost := cpu_solves(suite, row))}
        pictures += [Picture(suite, case, costs)] if costs else []
    return pictures


def leading_picture(pictures: Iterable[Picture]) -> Picture | None:
    def order(one: Picture) -> tuple[int, int]:
        return -len(one.costs), (*PREFERRED, one.case).index(one.case)

    return min(pictures, key=order, default=None)


def pareto_front(points: Iterable[Point]) -> list[Point]:
    """The points that no other beats in both cost and error, by rising cost."""
    front: list[Point] = []
    for point in sorted(points):
        if not front or point[1] < front[-1][1]:
            front.append(point)
    return front
