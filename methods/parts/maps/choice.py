"""The map that holds what a user has stated of the tensor."""

from ....problems.survey.observations import Observations
from .log_tensor import LogTensor
from .map import Map
from .uniform import Uniform


def map_for(data: Observations) -> Map:
    field = LogTensor(data.dim, data.structure)
    return Uniform(field) if data.uniform else field
