"""A PINN whose terms are weighted by the norms of their gradients (Wang, Teng and Perdikaris).

anisobench run --problem neumann-2d-poly --method examples/adaptive_weights.py:AdaptivePinn
"""

import torch
from torch import Tensor

from anisobench.methods.networks import Pinn


class AdaptivePinn(Pinn):
    name = "adaptive-pinn"

    class Options(Pinn.Options):
        aided: bool = False  # so that it is ranked with the others
        every: int = 10
        memory: float = 0.8

    def loss(self, terms: dict[str, Tensor], step: int) -> Tensor:
        if step == 0:
            self.weights = dict.fromkeys(terms, 1.0)
        elif step % self.options.every == 0:
            norms = {name: self.gradient_norm(term) for name, term in terms.items()}
            reference = norms.get("data", norms["equation"])
            for name, norm in norms.items():
                balanced = (reference / (norm + 1e-30)).clamp(0.1, 10)
                self.weights[name] += (1 - self.options.memory) * (balanced - self.weights[name])
        return sum(self.weights[name] * term for name, term in terms.items())

    def gradient_norm(self, term: Tensor) -> Tensor:
        slopes = torch.autograd.grad(term, list(self.model.parameters()), retain_graph=True)
        return torch.cat([slope.ravel() for slope in slopes]).norm()
