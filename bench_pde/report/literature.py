"""Tables that set the board beside published figures which are no rows of it."""

from bench_pde.report import formats
from bench_pde.report.budgets import budget
from bench_pde.report.rows import SuiteRows
from bench_pde.report.tables import Line, Table

# The mean relative L2 error on the Darcy problem of the FNO paper, as tabulated by Wu et al.
OPERATOR_CASE = "threshold-4096"
OPERATOR_FIGURES = {
    "deeponet": 0.0588,
    "uno": 0.0113,
    "fno": 0.0108,
    "unet": 0.0080,
    "transolver": 0.0057,
}


def _floor_line(suite: SuiteRows, case: str) -> Line:
    cells, published = {"Case": case}, [row for row in suite.rows_of(case) if row.published]
    for metric, norm in (("mrh1_ref", "H¹"), ("mrl2_ref", "L²")):
        if errors := [row.scores[metric].mean for row in published if metric in row.scores]:
            floor = suite.floors[case][metric]
            cells |= {
                f"Our {norm} floor": formats.error(floor),
                f"The paper in {norm}": formats.error(min(errors)),
                f"Ratio in {norm}": f"{floor / min(errors):.2f}",
            }
    return Line(cells)


def floors_beside_the_paper(suite: SuiteRows) -> Table:
    note = (
        "The paper's networks are far more accurate than their grid, so their lowest published "
        "error against the reference reveals its floor. A ratio near 1 shows that our problem is "
        "the paper's. In L², smooth cases and obstacles test nothing, since the networks are less "
        "accurate there than the grid. On the fixed cookies, the L² floor is sensitive to "
        "which nodes on a circle count as inside."
    )
    lines = (_floor_line(suite, case) for case in suite.cases if case in suite.floors)
    return Table("The floor against the paper", [one for one in lines if len(one.cells) > 1], note)


def beside_operator_papers(suite: SuiteRows) -> Table:
    note = (
        f"{OPERATOR_CASE} is the problem on which neural operators are usually reported, by the "
        "mean over samples of the relative L² error. The published figures are as tabulated by Wu "
        "et al. (LSM, ICML 2023, and Transolver, ICML 2024), at 85 nodes a side. They only orient, "
        "and we claim no record over them. Their data is a subsample of finite differences on 421 "
        "nodes a side, so their κ does not decide their u. Ours does, which makes our task easier. "
        "The samples, losses, network sizes and budgets differ too."
    )
    errors = {
        row: spreads["l2"].mean
        for row in suite.rows_of(OPERATOR_CASE)
        if row.track == "learned" and row.is_contender and (spreads := row.records[0].sample_errors)
    }
    published = {model: formats.error(error) for model, error in OPERATOR_FIGURES.items()}
    lines = [
        Line(
            {
                "Model": row.label,
                "Here": formats.error(errors[row]),
                "Published": published.get(row.model, ""),
            }
            | budget(suite, [row])
        )
        for row in sorted(errors, key=lambda row: (errors[row], row.label))
    ]
    is_known = any(row.model in published for row in errors)
    return Table("Against papers on neural operators", lines if is_known else [], note)
