"""How the shared prior follows the networks' own estimate, from one stage to the next."""

from dataclasses import dataclass

from scipy.spatial import KDTree
from torch import Tensor

from .....problems.tensors import Array
from ...priors.lattice.choice import first_prior, fitted_prior
from ...priors.lattice.edges import with_edges
from ...priors.lattice.lattice import Lattice
from ...priors.lattice.members import Member
from ..losses.outputs import TensorForm
from ..losses.potentials import Potentials
from ..losses.prior import OnLattice, PriorTerm
from ..modules.network import Network

CELLS = {2: 24, 3: 8}
"""By dimension. More would see finer wiggles of the network, and slow each step."""
MODES = 1e6
"""The misfit counts as noise that is spread over so many modes, so exact data have a prior too.
With fewer, the first misfit would keep fine detail from emerging."""
LAST_FIT = 0.75
"""After this share of the steps the prior stands still, so that the loss can settle."""
NEAR_NOISE = 4.0
"""The prior is fitted only once the misfit is within this factor of the noise. An earlier estimate
may lack fine detail, which its prior would then forbid."""


@dataclass
class Adaptation:
    values: OnLattice
    observed: Array
    """``(nodes,)``: where the data speak of the tensor."""
    noise: float
    """The variance of the noise for each sample, in the units of the loss."""
    noise_floor: float
    """The misfit that the noise explains, or zero if the estimate is never a guide."""
    given: Member | None
    """That of a further member of an ensemble, which stays as it is."""
    chosen: Member | None = None

    @classmethod
    def of(
        cls,
        network: Network,
        form: TensorForm,
        potentials: Potentials,
        noise_floor: float,
        given: Member | None,
    ) -> "Adaptation":
        prepared = potentials.prepared
        data = prepared.data
        lattice = Lattice(data.domain, CELLS[data.dim])
        nearest = KDTree(data.points).query(lattice.nodes)[1]
        observed = potentials.observed[nearest] & data.body.holds(lattice.nodes)
        volume = data.body.volume * potentials.observed.mean()
        noise = prepared.mode_variance * prepared.conductivity**2 * volume
        if prepared.trains_potential or observed.sum() < 2:  # sparse readings fit a spike too
            noise_floor = 0.0
        values = OnLattice(network, form, lattice, prepared.conductivity)
        return cls(values, observed, noise, noise_floor, given)

    def term(self, weights: Tensor, misfit: float, progress: float, has_edges: bool) -> PriorTerm:
        """That for a stage which begins with these weights, after this share of the steps."""
        field = self.values.at(weights).field
        lattice = self.values.lattice
        if self.given is not None:
            prior = self.given.prior
        elif self.chosen is None:
            prior = first_prior(lattice, field.mean(axis=0))
        elif progress <= LAST_FIT and misfit < NEAR_NOISE * self.noise_floor:
            prior = fitted_prior(lattice, field, self.observed)
            prior = with_edges(prior, field) if has_edges else prior
        else:
            prior = self.chosen.prior
        self.chosen = Member(prior, self.noise + misfit / MODES)
        return PriorTerm(self.values, self.chosen)
