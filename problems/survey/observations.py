"""What a method is given: measurements and their set-up, and nothing of the truth."""

import hashlib
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..geometry.box import Box
from ..geometry.refinement import fitted_to_rims
from ..geometry.shapes import Shape
from ..geometry.simplices import Mesh
from ..matern import MaternLaw
from ..support.errors import InputError
from ..tensors import Array, Structure
from .knowledge import TensorShape, Zone
from .point_table import PointTable, read_only
from .readings import KnownValues, Readings
from .receivers import BUILT_IN, OfCurrent, Screen
from .record import Experiment, Feature
from .sampled import SampledSurvey
from .stated import StatedSurvey
from .survey import Survey

Privilege = Literal["boundary-tensor", "boundary-potential", "truth-start", "prior", "noise-level"]
"""Inputs taken from the truth. A method gets one only if it declares the need."""


@dataclass(frozen=True)
class Task:
    """The kind of data, which is all a method learns before it says whether it can cope."""

    dim: int
    boundary: Literal["neumann", "dirichlet"]
    measured: Literal["gradient", "potential"] = "gradient"
    is_box: bool = True
    features: frozenset[Feature] = frozenset()
    """What the set-up holds beyond the paper's: wells, electrodes, a structure of the tensor."""
    is_experiment: bool = False

    @property
    def track(self) -> str:
        """The kind of readings. Methods are ranked within a track."""
        if not self.features.isdisjoint({"currents", "magnetic-field"}):
            return "images"
        return "sparse" if self.is_experiment else "dense"

    @property
    def usual_inputs(self) -> set[Privilege]:
        """The privileged inputs that belong to these data, and so favour no method.

        The paper's Dirichlet data come with the boundary tensor. Experiments have none.
        """
        is_papers = self.boundary == "dirichlet" and not self.is_experiment
        return {"boundary-tensor"} if is_papers else set()


_COLUMNS = [entry.name for entry in fields(PointTable)][:14]
_PRIVILEGED = ("boundary_tensor", "start_tensor", "start_flux")


@dataclass(frozen=True, eq=False, init=False)
class Observations:
    """Measurements for ``-div(A grad u_k) = f_k``: a survey, and what its receivers read.

    The arrays of a `PointTable`, such as ``points`` and ``gradient``, are attributes too, and are
    made when they are first asked for. They may be given in place of a survey and its measurements,
    or to `dataclasses.replace`. So may an ``experiment``.
    """

    survey: Survey
    measurements: Readings
    known: KnownValues | None = None
    structure: Structure = "full"
    uniform: bool = False
    """Whether one tensor holds for the whole body, less its zones."""
    zones: tuple[Zone, ...] = ()
    shape: TensorShape | None = None
    materials: tuple[float, ...] = ()
    """The conductivities of which the body consists, less its zones."""
    inclusions: bool = False
    """Whether the body is uniform but for a few inclusions."""
    units: tuple[str, str] = ("", "")
    """Those of length and of conductivity, if they are known. Only figures use them."""
    extras: Mapping[str, Any] = field(default_factory=dict)
    """Columns of `table` that do not follow from the rest, such as the privileged ones."""
    prior: MaternLaw | None = None
    """The law from which the tensor was drawn. Privileged: ``prior``."""
    noise_deviation: tuple[float, ...] | None = None
    """The standard deviation of each excitation's readings. Privileged: ``noise-level``."""

    def __init__(self, *columns: Any, **given: Any) -> None:
        given |= zip([*_COLUMNS, "structure", "uniform", "experiment", "features"], columns)
        given.pop("features", None)  # they follow from the rest
        arrays = {name: given.pop(name) for name in _COLUMNS if name in given}
        extras = {**given.get("extras", {}), **arrays}
        if experiment := given.pop("experiment", None):
            survey = StatedSurvey(experiment.setup, experiment.readings)
            given |= {"survey": survey, "measurements": experiment.readings}
            given["known"] = experiment.known or given.get("known")
        if arrays.keys() - {*_PRIVILEGED} and not isinstance(given.get("survey"), StatedSurvey):
            before = vars(given["survey"].table(given["measurements"])) if "survey" in given else {}
            table = PointTable(**{k: before[k] for k in _COLUMNS if k in before} | extras)
            given |= {"survey": SampledSurvey(table), "measurements": table.readings()}
            extras = {name: extras[name] for name in _PRIVILEGED if name in extras}
        given["extras"] = {
            name: read_only(value) if isinstance(value, np.ndarray) else value
            for name, value in extras.items()
        }
        for entry in fields(self):
            if (value := given.pop(entry.name, entry.default)) is MISSING:
                raise TypeError(f"Observations needs '{entry.name}'")
            object.__setattr__(self, entry.name, value)
        for name in given:
            raise TypeError(f"Observations takes no '{name}'")
        for part in (self.measurements, self.known):
            for array in vars(part).values() if part is not None else ():
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False
        for zone in self.regions:
            _require_consistent(zone, self.shape)

    def __getattr__(self, name: str) -> Any:
        if name not in _COLUMNS:
            raise AttributeError(f"'Observations' object has no attribute '{name}'")
        return self.extras.get(name) if name in _PRIVILEGED else getattr(self.table, name)

    @cached_property
    def table(self) -> PointTable:
        table = self.survey.table(self.measurements)
        return replace(table, structure=self.structure, **self.extras)

    @property
    def domain(self) -> Box:
        """The body if it is a box, else its bounding box."""
        return self.extras.get("domain", self.survey.body.bounds)

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def excitations(self) -> int:
        return self.survey.excitations

    @property
    def experiment(self) -> Experiment | None:
        """The set-up, where it was stated and not sampled."""
        return self.survey.experiment(self.measurements, self.known)

    @property
    def regions(self) -> list[Zone]:
        """The rest of the body, and then the zones, each with its structure."""
        rest = Zone("", None, self.structure, self.uniform, materials=self.materials)
        return [rest, *(replace(z, structure=z.structure or self.structure) for z in self.zones)]

    @cached_property
    def features(self) -> frozenset[Feature]:
        """Those of the survey and its readings."""
        kinds = self.measurements.kinds
        present: dict[Feature, object] = {
            "differences": self.measurements.is_difference.any(),
            "deviations": np.isfinite(self.measurements.deviation).any(),
            "receivers": any(type(kind) not in BUILT_IN for kind in kinds),
            "screens": any(isinstance(kind, Screen) for kind in kinds),
            "voxels": self.measurements.voxel is not None,
            "currents": any(isinstance(kind, OfCurrent) for kind in kinds),
            "magnetic-field": self.measurements.magnetic_field,
            "known-values": self.known is not None,
            "zones": self.zones,
            "materials": self.materials,
            "inclusions": self.inclusions,
            "baseline": self.measurements.baseline is not None,
        }
        of_readings: set[Feature] = {name for name, there in present.items() if there}
        return self.survey.features | of_readings

    @cached_property
    def task(self) -> Task:
        assumed: set[Feature] = set() if self.structure == "full" else {self.structure}
        if self.uniform:
            assumed.add("uniform")
        has_gradient = self.measurements.uses("gradient").any() or (
            np.isfinite(self.extras.get("gradient", np.nan)).any()
        )
        return Task(
            dim=self.dim,
            boundary="neumann" if self.survey.has_flux else "dirichlet",
            measured="gradient" if has_gradient else "potential",
            is_box=self.survey.body.is_box,
            features=self.features | assumed,
            is_experiment=self.survey.exact_drives,
        )

    def readings(self) -> Readings:
        """Every measured value, one to a row. A potential that is a boundary condition is none."""
        return self.measurements

    def mesh(self, vertices: float) -> Mesh:
        """With about so many vertices, and more at wells, electrodes and the rims of zones."""
        mesh = self.survey.mesh(vertices, self.measurements.sensors)
        rims = [zone.where for zone in self.zones if isinstance(zone.where, Shape)]
        return fitted_to_rims(mesh, rims, self.survey.body.round_parts)

    def arrays(self) -> dict[str, Array]:
        return self.table.arrays()

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.domain, self.is_box)).encode())
        # The table of an image would take gigabytes, and the experiment holds all that it does.
        for name, array in ({} if "voxels" in self.features else self.arrays()).items():
            digest.update(f"{name}{array.shape}".encode())
            digest.update(array.tobytes())
        if self.task.features or self.experiment:
            digest.update(repr(sorted(self.task.features)).encode())
            digest.update(self.experiment.fingerprint() if self.experiment else b"")
        return digest.hexdigest()[:16]


def _require_consistent(zone: Zone, shape: TensorShape | None) -> None:
    key = f"the zone '{zone.name}'" if zone.where else "the body"
    if zone.structure in ("scaled", "fibres") and shape is None:
        raise InputError(
            f"{key} has the structure '{zone.structure}', which needs [shape] in an experiment file"
        )
    if zone.structure == "scaled" and shape and shape.is_direction:
        raise InputError(
            f"{key} has the structure 'scaled', which needs a whole tensor in [shape]. With a "
            "direction alone, use 'fibres'"
        )
    if zone.materials and (zone.uniform or zone.structure not in ("isotropic", "scaled")):
        raise InputError(
            "materials: a body of several materials is not uniform, and its structure is "
            "'isotropic' or 'scaled'"
        )
