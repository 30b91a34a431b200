"""The fixed text of the leaderboard: its sources, its marks and its definitions."""

from typing import NamedTuple


class Publication(NamedTuple):
    """A paper from which the leaderboard copies figures."""

    title: str
    address: str
    runs: int
    """The number of trainings over which the paper's figures are averaged."""
    source: str
    """A sentence that says where the paper's figures were copied from."""
    names: dict[str, str]
    """The paper's own name for each model, by the model's name in bench_pde."""


PAPER = Publication(
    "Multilevel CNNs for Parametric PDEs, by Heiß, Gühring and Eigel",
    "https://arxiv.org/abs/2304.00388",
    3,
    "These figures are copied from the paper's tables.",
    {"mlnet": "ML-Net", "unetseq": "UNetSeq"},
)
PUBLICATIONS = {
    "full": PAPER,
    "decay": PAPER._replace(
        source="These figures are from the paper's table on reduced data. There, ML-Net has fewer "
        "samples on each finer level, and UNetSeq has 232 samples on the finest level."
    ),
    "obstacle": Publication(
        "the later paper on obstacle problems, by Eigel, Heiß and Schütte (arXiv 2504.05026)",
        "https://arxiv.org/abs/2504.05026",
        5,
        "These figures are means of five runs, which the authors list in that paper's code.",
        {"mlnet": "The authors' network"},
    ),
}
TRACK_TITLES = {
    "learned": "Learned models, which use training data alone",
    "hybrid": "Hybrid models, which also use the equation",
    "solver": "Classical solvers, which need no training",
}
AT_FLOOR = "✓"
BELOW_FLOOR = (
    "An error can fall below the floor, if a model's deviation from the solver happens to cancel "
    "part of the solver's error. That does not make the model better."
)
TIMED_ONCE, UNSTEADY, SHARED, ON_GPU = "\N{ASTERISK OPERATOR}", "‡", "†", " (GPU)"
OWN_SOLVER = "§"
COST_MARKS = (TIMED_ONCE, UNSTEADY, SHARED, OWN_SOLVER, ON_GPU)
# The rows of the solvers that make the data.
FULL_SOLVERS = ("multigrid", "own-solver")
# If a table contains one of these marks, its meaning stands below the table.
MARKS = {
    "(tie)": "A rank is 1 plus the number of clearly better models. (tie) means that the gap to "
    "at least one other model could be chance. A may tie with B, and B with C, while A clearly "
    "beats C. That is why two models that tie can have different ranks.",
    TIMED_ONCE: f"{TIMED_ONCE} The time was measured only once, so it may be off by a third.",
    UNSTEADY: f"{UNSTEADY} Repeated timings varied by more than a tenth.",
    SHARED: f"{SHARED} The time was measured while other work shared the cores.",
    OWN_SOLVER: f"{OWN_SOLVER} The figure is measured against the problem's own solver. A slow "
    "solver flatters every model, so the figure cannot be compared with those of other problems.",
    ON_GPU: "A cost marked GPU is relative to the fastest solve on that machine, and cannot be "
    "compared with a cost on a CPU.",
    "at least ": "A speed-up with 'at least' is a lower bound. We timed the cheapest solver "
    "setting that reaches the model's H¹ error, and reaching its L² error too may take longer.",
    "at most ": "A break-even with 'at most' is an upper bound. We timed the cheapest solver "
    "setting that reaches the model's H¹ error. Reaching its L² error too may take longer, so the "
    "model may pay off sooner.",
    "reduced size": "Reduced size means that this suite makes the model smaller than its default.",
    "(public": "Public rows were not run here. They come from the project's own leaderboard.",
    "shortened": "A shortened row had a limit on its training time, and is not ranked.",
    "from predictions": "A row from predictions was run elsewhere, and reports its own costs.",
    "other data": "Other data means another version of the problem or of the suite's sizes.",
    "unclear data": "Unclear data means that the records have several versions of the data, and do "
    "not say which is the latest. Run the suite again in this directory to settle that.",
}
RANKING = (
    "The floor is the solver's own discretisation error, measured against a finer grid. Models "
    "rank first by the number of cases on which their H¹ error against that finer grid is at most "
    "5 % above the floor. They then rank by their mean MRH¹, which is a different error: it is "
    "measured against the solver's solution on the model's own grid. A model is as accurate as the "
    "solver if it reaches the floor in both H¹ and L². A cost of 2 solves means that a prediction "
    "takes twice as long as solving the equation."
)
DEFINITIONS = {
    "Problem, case and suite": (
        "A model gets a coefficient field κ, or the p random parameters that define it, and "
        "predicts the solution u of \N{MINUS SIGN}div(κ∇u) = f on a square or a cube. A problem "
        "is a family of fields. A case is a problem with a chosen p, such as uniform-100. A suite "
        "is a set of cases on one grid."
    ),
    "MRH¹ and MRL²": (
        "These are the relative errors over all test samples, against the finite element solution "
        "on the same grid. MRH¹ measures u and its gradient, and MRL² measures u alone. 1e-2 means "
        "1 %. A mean over cases is a geometric mean."
    ),
    "Reference and floor": (
        "The reference is the solution on a much finer grid. The floor is the error of the "
        "solver's own solution against the reference. H¹ and L² each have their own floor. A model "
        "reaches a floor if its error against the reference is at most 5 % above it."
    ),
    "As accurate as the solver": (
        "The model reaches both the H¹ floor and the L² floor, and neither floor is above 50 %."
    ),
    "Cost in solves": (
        "One solve is the time that the solver takes for one sample on the same machine. That is "
        "our multigrid solver, unless the problem brings its own. "
        "The ranking gives the median cost over the cases. Cost does not affect a rank."
    ),
    "Faster than the solver": (
        "On a coarser grid, any solver costs less than one solve. So does our multigrid "
        "solver if it stops early. The speed-up of a model is measured "
        "against the cheapest such setting whose errors are as low as the model's. A model counts "
        "as faster if it is as accurate as the solver and its speed-up is above 1.1."
    ),
    "Break-even": (
        "After this number of predictions, the time saved equals the time that was spent on "
        "training data and training."
    ),
    "Reduced size": (
        "A suite may make a built-in model smaller than its default, such as with fewer channels "
        "or a smaller basis. The model's row in the interactive page gives the sizes."
    ),
    "Ranks and ties": (
        "Learned models, hybrid models and solvers are ranked separately. Two models tie unless "
        "one is better with 95 % confidence, given the test samples and the training seeds. A "
        "rank is 1 plus the number of clearly better models, but is never better than the rank in "
        "the line above. To decide ties for a model with only one seed, we assume that its "
        "error varies between trainings with a standard deviation of at least 30 %."
    ),
}
