"""The committor of problems/muller_brown.yaml by quadratic finite elements.

It solves ∇·(exp(−U/ε) ∇q) = 0 with q = 0 on one disc and q = 1 on the other, and shares no code
with deepbsde. It needs scikit-fem, from the `dev` extra.
"""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

EPS = 20.0
RADIUS = 0.1
CENTERS = np.array([[-0.558, 1.442], [0.623, 0.028]])
START = np.array([-0.85, 0.8])
# Height, the three coefficients of the quadratic form, and the centre of each term.
TERMS = [
    (-200, -1, 0, -10, 1, 0),
    (-100, -1, 0, -10, 0, 0.5),
    (-170, -6.5, 11, -6.5, -0.5, 1.5),
    (15, 0.7, 0.6, 0.7, -1, 1),
]
SPACING = 0.09
# The plane is cut off, with a reflecting edge, where the potential is this high.
CEILING = 160.0


def potential(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    terms = [
        height * np.exp(a * (x - u) ** 2 + b * (x - u) * (y - v) + c * (y - v) ** 2)
        for height, a, b, c, u, v in TERMS
    ]
    return np.sum(terms, axis=0)


def distances(points: np.ndarray) -> np.ndarray:
    """From points (2, n) to the two centres, as (2, n)."""
    return np.linalg.norm(points[None] - CENTERS[:, :, None], axis=1)


def coarse_mesh(ceiling: float) -> skfem.MeshTri:
    """A triangular lattice through the start, with rings of points around each disc."""
    i, j = np.mgrid[-70:70, -50:50].reshape(2, -1)
    lattice = START[:, None] + SPACING * np.array([i + j / 2, j * np.sqrt(3) / 2])
    points = [lattice[:, distances(lattice).min(axis=0) > 2.4 * RADIUS]]
    for center in CENTERS:
        for ring, scale in enumerate((1.0, 1.4, 1.9)):
            angles = (np.arange(16) + ring / 2) * 2 * np.pi / 16
            circle = np.array([np.cos(angles), np.sin(angles)])
            points.append(center[:, None] + scale * RADIUS * circle)
    vertices = np.hstack(points)
    triangles = Delaunay(vertices.T).simplices.T
    middles = vertices[:, triangles].mean(axis=1)
    keep = (distances(middles).min(axis=0) > RADIUS) & (potential(*middles) < ceiling)
    used, renumbered = np.unique(triangles[:, keep], return_inverse=True)
    return skfem.MeshTri(vertices[:, used].copy(), renumbered.reshape(3, -1))


def on_disc(mesh: Any, disc: int) -> np.ndarray:
    """The facets that bound a disc."""
    facets = mesh.boundary_facets()
    return facets[distances(mesh.p[:, mesh.facets[0, facets]])[disc] < 1.2 * RADIUS]


def rounded(mesh: Any) -> Any:
    """Move the nodes that bound each disc onto its circle."""
    nodes = mesh.doflocs.copy()
    for disc, center in enumerate(CENTERS):
        edge = mesh.dofs.get_facet_dofs(on_disc(mesh, disc)).flatten()
        offset = nodes[:, edge] - center[:, None]
        nodes[:, edge] = center[:, None] + RADIUS * offset / np.linalg.norm(offset, axis=0)
    return replace(mesh, doflocs=nodes)


@skfem.BilinearForm
def dirichlet_form(u: Any, v: Any, w: Any) -> np.ndarray:
    return w.density * dot(grad(u), grad(v))


def committor(refinements: int, ceiling: float = CEILING) -> tuple[float, int]:
    """The committor at the start, and the number of unknowns."""
    mesh = coarse_mesh(ceiling)
    for _ in range(refinements):
        mesh = rounded(mesh.refined())
    # Straight edges on the discs would cost two orders of convergence.
    curved = rounded(skfem.MeshTri2.from_mesh(mesh))
    basis = skfem.Basis(curved, skfem.ElementTriP2(), intorder=6)
    density = np.exp(-potential(*basis.global_coordinates()) / EPS)
    first, second = (basis.get_dofs(on_disc(curved, disc)).flatten() for disc in (0, 1))
    q = basis.zeros()
    q[second] = 1.0
    matrix = dirichlet_form.assemble(basis, density=density)
    q = skfem.solve(*skfem.condense(matrix, x=q, D=np.concatenate([first, second])))
    start = np.linalg.norm(mesh.p - START[:, None], axis=0).argmin()
    return float(q[basis.nodal_dofs[0, start]]), basis.N


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    values = []
    for refinements in range(3):
        value, unknowns = committor(refinements)
        values.append(value)
        print(f"{unknowns:>7} unknowns: {value:.8f}")
    # The last change bounds the remaining error whenever halving the mesh at least halves it.
    mesh_error = abs(values[-1] - values[-2])
    edge_error = abs(committor(0, 1.5 * CEILING)[0] - values[0])
    error = mesh_error + edge_error
    print(f"error from the mesh {mesh_error:.1e}, from cutting off the plane {edge_error:.1e}")
    print(f"committor at x0: {values[-1]:.7f} ± {error:.1e} (relative {error / values[-1]:.1e})")
