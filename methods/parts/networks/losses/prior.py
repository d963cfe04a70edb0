"""The shared prior as a term of a network's loss: its cost of the tensor's values on a lattice.

It couples the nodes, so it is no pointwise residual, and each step takes it whole.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .....problems.tensors import Array, unpack
from ...maps.log_tensor import LogTensor
from ...priors.lattice.lattice import Lattice
from ...priors.lattice.logarithm import logarithm
from ...priors.lattice.members import Member
from ..modules.network import Network, Trace
from .outputs import Output, TensorForm

FLOOR = 1e-3
"""Below this share of the typical conductivity, the logarithm goes on along its tangent."""


@dataclass(frozen=True)
class _Linearised:
    field: Array
    """``(nodes, coordinates)`` of ``log A``."""
    slopes: Array
    """``(nodes, coordinates, entries)``: its derivatives in the tensor's."""
    trace: Trace
    outputs: Tensor
    entries: Tensor
    """``(entries, nodes)``, as a differentiable function of the network's `outputs`."""

    def adjoint(self, by_entries: Array) -> Tensor:
        """That of the network's jet, from ``(nodes, entries)``."""
        seed = self.entries.new_tensor(by_entries.T)
        return torch.autograd.grad(self.entries, self.outputs, seed, retain_graph=True)[0][:, None]


class OnLattice:
    """The tensor's network at the nodes of a lattice."""

    def __init__(
        self, network: Network, form: TensorForm, lattice: Lattice, conductivity: float
    ) -> None:
        self.network = network
        self.lattice = lattice
        self._form = form
        self._map = LogTensor(form.dim, form.structure)
        self._floor = FLOOR * conductivity
        self._inputs: Any = network.inputs(network.offset.new_tensor(lattice.nodes.T), 0)

    def at(self, weights: Tensor) -> _Linearised:
        """``weights``: those of all networks, of which the tensor's come first."""
        trace = self.network.forward(weights[: self.network.size], self._inputs, True)
        outputs = trace.output[:, 0].detach().clone().requires_grad_()
        with torch.enable_grad():
            entries = self._form(Output(outputs)).value
        tensors = unpack(entries.detach().cpu().double().numpy().T)
        field, slopes = logarithm(np.nan_to_num(tensors), self._map, self._floor)
        return _Linearised(field, slopes, trace, outputs, entries)


@dataclass(frozen=True)
class PriorTerm:
    values: OnLattice
    chosen: Member

    def add_gradient(self, weights: Tensor, gradient: Tensor) -> float:
        """Return the term, and add its gradient in the weights."""
        network = self.values.network
        prior = self.chosen.prior
        now = self.values.at(weights)
        pull = self.chosen.weight * prior.pull(now.field)
        adjoint = now.adjoint(2 * np.einsum("nc,nce->ne", pull, now.slopes))
        network.add_gradient(now.trace, adjoint, gradient[: network.size])
        return float(np.vdot(now.field - prior.mean, pull))

    def curvature(self, weights: Tensor) -> Tensor:
        """Half its Gauss-Newton matrix, in the weights of the tensor's network."""
        network = self.values.network
        prior = self.chosen.prior
        now = self.values.at(weights)
        total = np.zeros((network.size, network.size))
        rows = weights.new_empty(network.size, len(now.field))
        for slopes, amplitude in zip(now.slopes.swapaxes(0, 1), prior.amplitudes):
            network.write_jacobian(now.trace, now.adjoint(slopes), [*range(network.outputs)], rows)
            jacobian = rows.cpu().numpy().T / amplitude
            total += jacobian.T @ (prior.precision @ jacobian)
        return weights.new_tensor(self.chosen.weight * total)
