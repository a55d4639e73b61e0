"""Transient heat conduction by finite elements: equation (4.4) of Tan (2018).

The paper does not give its mesh, so the geometry here is our own: an L-shaped section of side 4.
Its two inner edges are insulated, and the others are held at the boundary temperature.
"""

import numpy as np
import scipy.linalg
import skfem
import torch
from skfem.models.poisson import laplace, mass
from torch import Tensor


class HeatConduction:
    """The highest temperature, given time, initial temperature, source and edge temperature."""

    bounds = torch.tensor([[0.1, 650, 0, 250], [2.1, 1050, 200, 450]], dtype=torch.float64)

    def __init__(self) -> None:
        basis = skfem.Basis(
            skfem.MeshTri.init_lshaped().refined(3).scaled(2.0), skfem.ElementTriP1()
        )
        held = basis.get_dofs(lambda x: np.abs(x).max(0) > 2 - 1e-9)
        free = basis.complement_dofs(held)
        stiffness = laplace.assemble(basis)[free][:, free].toarray()
        # A lumped mass matrix keeps the maximum principle, and the modes make time exact.
        lumped = np.asarray(mass.assemble(basis).sum(1)).ravel()[free]
        self.rates, self.modes = scipy.linalg.eigh(stiffness, np.diag(lumped))
        self.uniform = self.modes.T @ lumped

    def __call__(self, X: Tensor) -> Tensor:
        time, initial, source, held = X.cpu().numpy().T[:, :, None]
        decay = np.exp(-self.rates * time)
        amplitudes = self.uniform * ((initial - held) * decay + source * (1 - decay) / self.rates)
        return X.new_tensor(held[:, 0] + (amplitudes @ self.modes.T).max(1).clip(0))
