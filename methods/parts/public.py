"""The public parts, which the package hands out."""

from ...problems.survey.receivers import Fields as Fields
from ...problems.survey.receivers import Receiver as Receiver
from .derivatives import check_derivatives as check_derivatives
from .forward.forward import Forward as Forward
from .forward.solvers import LinearSolver as LinearSolver
from .inversion.inversion import Inversion as Inversion
from .inversion.noise import NoiseModel as NoiseModel
from .maps.choice import map_for as map_for
from .maps.map import Map as Map
from .priors.basis import Basis as Basis
from .priors.posterior import Prior as Prior
from .priors.sharp import SharpPrior as SharpPrior
from .priors.smooth import SmoothPrior as SmoothPrior
from .priors.sparse import SparsePrior as SparsePrior
