"""A network for the logarithm of the tensor, trained through the finite element model."""

import numpy as np
import torch
from torch import Tensor, nn

from anisobench.methods import Context, Method, Reconstruction
from anisobench.methods.parts import TorchForward
from anisobench.problems import Observations


class ThroughElements(Method):
    name = "through-elements"
    features = TorchForward.features

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        torch.manual_seed(context.seed)
        forward = TorchForward(data, vertices=300)
        network = nn.Sequential(nn.Linear(data.dim, 32), nn.Tanh(), nn.Linear(32, data.dim**2))

        def tensors(points: Tensor | np.ndarray) -> Tensor:
            inputs = (np.asarray(points) - data.domain.centre) / data.domain.sides * 4
            raw = network(torch.tensor(inputs).float()).view(-1, data.dim, data.dim)
            return forward.conductivity * torch.matrix_exp(0.2 * (raw + raw.mT)).double()

        def field(points: np.ndarray) -> np.ndarray:
            return tensors(points).detach().numpy()

        adam = torch.optim.Adam([*network.parameters(), *forward.parameters()], lr=0.02)
        for step in range(300):
            residuals = (forward(tensors(forward.points)) - forward.observed) / forward.deviation
            loss = residuals.square().mean()
            adam.zero_grad()
            loss.backward()
            adam.step()
            context.report(step, loss.item(), field)
        return Reconstruction(field, "took 300 steps", model=nn.ModuleDict({"tensor": network}))
