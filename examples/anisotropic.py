"""-div(K grad u) = 1 with a full tensor K, and u = 0 on the boundary, solved by scikit-fem."""

import numpy as np
import skfem
from skfem.helpers import dot, grad, mul

from bench_pde import Equation, Problem, cosine_field


@skfem.BilinearForm
def diffusion(u, v, w):
    tensor = np.array([[w.k11, w.k12], [w.k12, w.k22]])
    return dot(mul(tensor, grad(u)), grad(v))


@skfem.LinearForm
def load(v, w):
    return v


class Anisotropic(Problem):
    """Layered rock, which conducts ten times as well along its layers as across them."""

    standard_p = (8,)
    equation = Equation()  # This declares that u = 0 on the whole boundary.

    def fields(self, y, cells):
        angle = 0.8 * y[0] + 0.8 * cosine_field(y[:4], cells, tau=3)
        along = np.exp(0.4 * y[4] + 0.8 * cosine_field(y[4:], cells, tau=3))
        across = along / 10
        cos, sin = np.cos(angle), np.sin(angle)
        return {
            "k11": along * cos**2 + across * sin**2,
            "k12": (along - across) * cos * sin,
            "k22": along * sin**2 + across * cos**2,
        }

    def solve(self, y, cells):
        # This mesh numbers its nodes like the flattened arrays, and has the benchmark's triangles.
        x = np.linspace(0, 1, cells + 1)
        basis = skfem.Basis(skfem.MeshTri.init_tensor(x, x), skfem.ElementTriP1())
        tensor = {name: field.ravel() for name, field in self.fields(y, cells).items()}
        matrix, vector = diffusion.assemble(basis, **tensor), load.assemble(basis)
        u = skfem.solve(*skfem.condense(matrix, vector, D=basis.get_dofs()))
        return u.reshape(cells + 1, cells + 1)
