"""How well a tensor explains the data, judged the same way for every method and with no truth."""

from dataclasses import dataclass, replace

import numpy as np

from ....problems.survey.point_table import PointTable
from ....problems.tensors import TensorField, pack, unpack
from ...parts.smoothing.presmoothing import fit_potentials
from ...parts.smoothing.units import Units
from ...parts.spectral.chebyshev import ChebyshevBasis, Products
from ...parts.spectral.weak_form import Residual, WeakFormRule

MOST_POINTS = 30_000
"""More would cost time, and hardly lessen the noise of the balance."""
DEGREES = {2: (8, 24), 3: (4, 9)}
"""The degrees of the test functions, and of the polynomial that stands in for the tensor."""
TOLERATED = 0.02
"""An imbalance that the polynomials themselves may leave. Less would warn of sound results."""


@dataclass(frozen=True)
class FluxBalance:
    residual: float
    """The weak residual of the equations, as a share of the flux."""
    expected: float
    """What the uncertainty of the measured potentials accounts for."""

    @property
    def description(self) -> str:
        return (
            f"The tensor leaves {100 * self.residual:.2g}% of the flux unbalanced; "
            f"the noise accounts for about {100 * self.expected:.2g}%."
        )

    @property
    def warning(self) -> str | None:
        if self.residual <= 2 * self.expected + TOLERATED:
            return None
        return (
            "the result does not explain the data. Check the signs and units of f and g, and "
            "that the columns of each excitation belong together, or try another method."
        )


def assess(scaled: PointTable, units: Units, tensor: TensorField) -> FluxBalance:
    rows = np.random.default_rng(0).permutation(len(scaled.points))[:MOST_POINTS]
    inner = ("points", "gradient", "potential", "source")
    data = replace(scaled, **{name: getattr(scaled, name)[rows] for name in inner})
    rule = WeakFormRule.of(data)
    tests, entries = (ChebyshevBasis(data.domain, degree, 2.0) for degree in DEGREES[data.dim])

    weights = rule.weights.max(axis=1)
    values = np.zeros((len(weights), data.dim * (data.dim + 1) // 2))
    used = weights > 0
    values[used] = (
        pack(tensor(units.origin + units.length * rule.grid.points[used])) / units.conductivity
    )
    products = Products(entries, entries)
    mass = products.gram(rule.grid.moments(weights, products.degree))
    sums = np.stack([entries.sums(weights * entry, rule.grid) for entry in values.T], axis=1)
    coefficients = np.linalg.solve(mass + 1e-12 * np.eye(len(mass)), sums)

    misfit = spread = size = 0.0
    for k, field in enumerate(fit_potentials(data)):
        residual = Residual(rule, tests, entries, field.basis)
        posterior = field.posterior
        whitening = residual.whitening()
        operator = whitening @ residual.in_potential(k, coefficients)
        misfit += np.sum((operator @ posterior.mean + whitening @ residual.load(k)) ** 2)
        spread += np.sum((operator[:, posterior.active] @ posterior.root) ** 2)
        gradient = field.basis.values(field.basis.gradient(posterior.mean), rule.grid)
        size += weights @ (np.einsum("pab,pb->pa", unpack(values), gradient) ** 2).sum(axis=1)
    size = max(size, 1e-300)
    return FluxBalance(float(np.sqrt(misfit / size)), float(np.sqrt(spread / size)))
