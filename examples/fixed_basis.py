"""The losses of MLS-DNN and the PINN, with the tensor in a fixed basis and all else unchanged.

anisobench run --problem smooth-box-2d --noise 0.01 --method examples/fixed_basis.py:BasisPinn
"""

import torch
from torch import Tensor, nn

from anisobench.methods.networks import MlsDnn, Pinn

MARGIN = 1.25
"""The cosines span a box this much larger than the body, whose walls then fix no slope."""


class Cosines(nn.Module):
    """A cosine series, whose terms are scaled by the spectrum of a Matern field of smoothness 1.5.

    Training then moves the smooth terms first. ``length`` is that field's correlation length on
    [-1, 1], and ``size`` is its deviation.
    """

    wavenumbers: Tensor
    deviations: Tensor

    def __init__(self, inputs: int, outputs: int, modes: int, length: float, size: float) -> None:
        super().__init__()
        self.register_buffer("wavenumbers", torch.arange(modes) * torch.pi / (2 * MARGIN))
        squares = torch.cartesian_prod(*[self.wavenumbers] * inputs).square().sum(dim=1)
        variances = (1 + length**2 * squares / 3) ** -(1.5 + inputs / 2)
        self.register_buffer("deviations", size * (variances / variances.sum()).sqrt())
        self.coefficients = nn.Parameter(torch.zeros(outputs, modes**inputs))

    def forward(self, points: Tensor) -> Tensor:
        first, *others = torch.cos((points.T + MARGIN)[:, :, None] * self.wavenumbers)
        products = first
        for cosines in others:
            products = (products[:, :, None] * cosines[:, None]).flatten(1)
        return products @ (self.deviations * self.coefficients).T


class BasisMls(MlsDnn):
    name = "mls-basis"

    class Options(MlsDnn.Options):
        modes: int = 16
        length: float = 1.0
        size: float = 3.0

    def network(self, role: str, inputs: int, outputs: int) -> nn.Module:
        if role != "tensor":
            return super().network(role, inputs, outputs)
        return Cosines(inputs, outputs, self.options.modes, self.options.length, self.options.size)


class BasisPinn(Pinn):
    name = "pinn-basis"

    class Options(Pinn.Options):
        aided: bool = False
        modes: int = 16
        length: float = 1.0
        size: float = 3.0

    def network(self, role: str, inputs: int, outputs: int) -> nn.Module:
        if role != "tensor":
            return super().network(role, inputs, outputs)
        return Cosines(inputs, outputs, self.options.modes, self.options.length, self.options.size)
