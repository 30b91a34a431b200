"""Flow from left to right through a rough field, with no flux at the bottom and the top.

It is the usual test of multilevel Monte Carlo (Cliffe, Giles, Scheichl and Teckentrup, 2011), here
with the field of `lognormal-rough`.
Its quantity `flux` is the flow through the cell, which is also its effective permeability.
"""

import math

import numpy as np

from bench_pde import Equation, Field, Problem, cosine_field, energy


class FlowCell(Problem):
    revision = 1
    distribution = "normal"
    standard_p = (4096,)
    equation = Equation(
        source=0.0,
        boundary={"left": 1.0, "right": 0.0, "bottom": "no-flux", "top": "no-flux"},
        # With a drop of 1 across the cell, the flow through it equals the energy.
        quantities={"flux": energy},
    )

    def check(self, p: int) -> None:
        if math.isqrt(p) ** 2 != p or p < 4:
            raise ValueError("p must be a square of at least 4, such as 64 or 4096")

    def coefficient(self, y: Field, cells: int) -> Field:
        return np.exp(cosine_field(y, cells, tau=10))
