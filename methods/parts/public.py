"""The public parts, which the package hands out."""

from ...problems.survey.receivers import Fields as Fields
from ...problems.survey.receivers import Receiver as Receiver
from .derivatives import check_derivatives as check_derivatives
from .forward.grid.plan import grid_forward as grid_forward
from .forward.interface import Linearisation as Linearisation
from .forward.mesh.forward import Forward as Forward
from .forward.solvers import LinearSolver as LinearSolver
from .inversion.inversion import Inversion as Inversion
from .inversion.noise import NoiseModel as NoiseModel
from .maps.choice import map_for as map_for
from .maps.map import Map as Map
from .priors.basis import Basis as Basis
from .priors.posterior import Prior as Prior
from .priors.smooth import SmoothPrior as SmoothPrior
from .priors.sparse import SparsePrior as SparsePrior
from .priors.total_variation import TotalVariationPrior as TotalVariationPrior

SharpPrior = TotalVariationPrior
