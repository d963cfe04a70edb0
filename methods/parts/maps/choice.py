"""The map that holds what a user has stated of the tensor."""

from functools import partial

from ....problems.survey.knowledge import Zone, zone_numbers
from ....problems.survey.observations import Observations
from .changed import OnBackground
from .log_tensor import LogTensor
from .map import ByPoints, Map
from .materials import Materials
from .shaped import Fibres, Scaled
from .uniform import Uniform
from .zoned import Known, Zoned


def _map_of(zone: Zone, data: Observations) -> Map:
    structure = zone.structure or "full"
    shape = data.shape
    if zone.conductivity:
        found: Map = Known(zone.conductivity)
    elif zone.materials:
        found = Materials(zone.materials)
    elif structure == "fibres" and shape:
        found = Fibres(ByPoints(shape.directions))
    else:
        found = LogTensor(data.dim, "isotropic" if structure == "scaled" else structure)
    if structure == "scaled" and shape:
        found = Scaled(found, ByPoints(shape.tensors))
    return Uniform(found) if zone.uniform and found.size else found


def maps_by_region(data: Observations) -> tuple[Map, ...]:
    return tuple(_map_of(zone, data) for zone in data.regions)


def map_for(data: Observations) -> Map:
    """With the structure, the shape, the materials and the zones that the data state."""
    rest, *zones = maps = maps_by_region(data)
    if data.inclusions:
        return OnBackground(rest)
    return Zoned(maps, ByPoints(partial(zone_numbers, data.regions))) if zones else rest


def most_fields(data: Observations) -> int:
    """How many unknown fields there are at any one point."""
    return max(int(region_map.varies.sum()) for region_map in maps_by_region(data))
