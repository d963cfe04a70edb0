"""MLS-DNN with the sine networks of Sitzmann and others (arXiv 2006.09661).

anisobench run --problem neumann-2d-waves --noise 0.01 --method examples/siren.py:Siren
"""

import torch
from torch import Tensor, nn

from anisobench.methods.networks import MlsDnn


class SineNetwork(nn.Module):
    def __init__(self, inputs: int, outputs: int, width: int, frequency: float) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, width)
        self.hidden = nn.Linear(width, width)
        self.last = nn.Linear(width, outputs)
        self.frequency = frequency
        nn.init.uniform_(self.last.weight, -0.01, 0.01)

    def forward(self, points: Tensor) -> Tensor:
        units = torch.sin(self.frequency * self.first(points))
        return self.last(torch.sin(self.hidden(units)))


class Siren(MlsDnn):
    name = "siren"

    class Options(MlsDnn.Options):
        width: int = 16
        frequency: float = 3.0

    def network(self, role: str, inputs: int, outputs: int) -> nn.Module:
        return SineNetwork(inputs, outputs, self.options.width, self.options.frequency)
