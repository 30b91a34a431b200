"""A table that compares our rows with the figures that papers on neural operators report."""

from bench_pde.report import formats
from bench_pde.report.suite_rows import SuiteRows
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


def beside_operator_papers(suite: SuiteRows) -> Table:
    """Return a table of the L2 errors on threshold-4096, beside those in papers on neural
    operators.

    The table is empty unless the suite has one of the papers' models on that case.
    """
    note = (
        f"{OPERATOR_CASE} is the problem on which neural operators are usually reported, by the "
        "mean over samples of the relative L² error. The published figures are as tabulated by Wu "
        "et al. (LSM, ICML 2023, and Transolver, ICML 2024), at 85 nodes a side. They are for "
        "orientation only. The published u was solved on a much finer grid, so it depends on "
        "details that the subsampled κ lacks. Our u is solved from exactly the κ that a model "
        "sees, which makes our task easier. The samples, losses, "
        "network sizes and training budgets differ too."
    )
    errors = {
        row: spreads["l2"].mean
        for row in suite.measured_on(OPERATOR_CASE)
        if row.track == "learned" and row.is_contender and (spreads := row.records[0].sample_errors)
    }
    published = {model: formats.error(error) for model, error in OPERATOR_FIGURES.items()}
    lines = [
        Line(
            {
                "Model": row.label,
                "Measured here": formats.error(errors[row]),
                "Published": published.get(row.model, ""),
            }
        )
        for row in sorted(errors, key=lambda row: (errors[row], row.label))
    ]
    is_known = any(row.model in published for row in errors)
    return Table("", lines if is_known else [], note)
