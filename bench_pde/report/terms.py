"""What the board says of itself: what it measures, its terms, and its rule for ranks."""

import re
from typing import NamedTuple


class Publication(NamedTuple):
    title: str
    runs: int
    """Over which its figures are means."""


MEASURED = (
    "A model gets a coefficient field κ, or the parameters y that define it, and predicts the "
    "solution u of the Darcy equation \N{MINUS SIGN}div(κ∇u) = f on a square. The board shows how "
    "accurate that is on unseen samples, and how fast it is beside a classical solver. A case is "
    "one family of fields, and a suite is a set of cases on one grid."
)
RULE = (
    "Learned models use training data alone, hybrid ones the equation too, and solvers no data. A "
    "model ranks first by the number of cases on which it reaches the H¹ floor, and then by its "
    "mean MRH¹. Cost does not enter a rank."
)
DEFINITIONS = {
    "MRH¹": (
        "is the relative H¹ error over all test samples together: how far the predicted u "
        "and its gradient are from the finite element solution on the same grid. "
        "1e-2 means 1 %. Lower is better."
    ),
    "The floor": (
        "is the error that even this solution has, measured against a reference on a finer grid. "
        "A model reaches the floor (✓) if its own error against the reference is at most 5 % "
        "higher. Each norm has its own floor. A model is as accurate as the solver if it reaches "
        "both."
    ),
    "A solve": (
        "is the unit of cost: the time that our multigrid solver takes for one sample on the same "
        "machine. A model that costs 20 solves is 20 times as slow as that. The solver can also "
        "stop early, for a fraction of a solve. So a model counts as faster than the solver only "
        "if it reaches both floors, and beats the cheapest such effort that is as "
        "accurate."
    ),
    "A rank": f"holds within a track. {RULE}",
}
IMPORTED = (
    "Imported data has no floor and no solver, so ranks go by MRH¹ alone. Mean relative L² is the "
    "error that papers on neural operators quote."
)
ENSEMBLE = (
    "Over the test samples: the relative H¹ errors of the mean and of the variance of u, and how "
    "far the model moves the mean of each quantity. An older record leaves them unknown."
)
# Those that every case has.
QUANTITIES = {
    "integral": "the integral of u over the square.",
    "energy": "the integral of κ|∇u|² over the square.",
}
BUDGET = ("Parameters", "Seeds", "Training samples", "Training time", "Tuning trials")
# What a table says below itself, if one of its cells has this text.
EXPLAINED = {
    " ± ": "± is the standard deviation over training seeds.",
    "cut down)": "Cut down: the suite has made this built-in smaller than it is by default.",
    " spent)": "Data counts each sample once. What was spent includes solving its coarser levels.",
    "tolerance = 1e+09": "A tolerance of 1e+09 stops the solver after its first iteration.",
}
TIED = "= is a tie: the noise of seeds and test samples does not separate them at 95 %."
TRACK_TITLES = {
    "learned": "Learned track: models that use training data alone",
    "hybrid": "Hybrid track: models that also use the equation",
    "solver": "Solver track: classical methods, with no training",
}
TIMED_ONCE, UNSTEADY, SHARED = "\N{ASTERISK OPERATOR}", "‡", "†"
ON_GPU = " (GPU)"
MARKS = {
    TIMED_ONCE: "Timed once, so it may be off by a third.",
    UNSTEADY: "The timings varied by more than a tenth.",
    SHARED: "Timed while other work shared the cores.",
    ON_GPU: "In solves of the solver at its best on that GPU. It compares with no cost on a CPU.",
}
PAPER = Publication("Heiß, Gühring and Eigel, Multilevel CNNs for Parametric PDEs", 3)
OBSTACLE_PAPER = Publication("the code of Eigel, Heiß and Schütte for arXiv 2504.05026", 5)
BELOW = "Below the obstacle"
RIVALS = (
    "The solver can also stop early. A model's rival is the cheapest such effort whose errors are "
    "as low as the model's. The speed-up is the rival's cost divided by the model's, so below 1 "
    "the solver wins, and within a factor of 1.1 it is a tie. Break-even is the number of "
    "predictions that pay for data and training. These are stated only where a model reaches both "
    "floors. A speed-up with ≥ or ≤ is a bound, as its rival was matched in H¹ alone."
)
DETAILS = [
    "MRL² is the relative error of u alone, without its gradient. An error marked ref is against "
    "the reference. Mean MRH¹ is the geometric mean over a suite's cases.",
    "For ranks and ties, a model with one seed on every case is taken to vary by at least 30 %.",
    "A tuning trial is one setting that was scored on validation samples. Over several cases, "
    "sizes and training times are medians. Machines differ, so compare training times in solves.",
    "Data (solves) is what the training samples cost. The bias of a quantity, such as the integral "
    "of u over the square or the energy ∫κ|∇u|², is how far a model moves its mean.",
    RIVALS,
    "A cost is timed in turns with the solver, and has the digits that its spread supports. "
    "Rankings give its median over the cases.",
    f"Published rows are from the paper, {PAPER.title}, and with an obstacle from "
    f"{OBSTACLE_PAPER.title}, on their own samples. Shortened rows had a time limit. Neither kind "
    "is ranked. Rows from predictions were scored here but run elsewhere, and their costs are "
    "self-reported.",
    f"{BELOW} is the deepest that any prediction goes under it, as a share of its solution's "
    "largest size. A model of any track may clip its predictions to the obstacle.",
    "On a user's own board, public rows come from the public one, where it has the same data.",
    "In a plot, points that would cover each other are moved sideways by a few pixels. In the band "
    "marked less, a point's height means nothing.",
]


def footnotes(costs: list[str], cells: list[str]) -> str:
    """What the marks mean that these costs, and these cells of any kind, carry."""
    notes = [f"{k.strip()} {v}" for k, v in MARKS.items() if any(k in text for text in costs)]
    notes += [note for mark, note in EXPLAINED.items() if any(mark in text for text in cells)]
    has_tie = any(re.fullmatch(r"\d+=", text) for text in cells)
    return " ".join([TIED] * has_tie + notes)
