"""An experiment: its set-up, and all that was measured."""

import hashlib
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..geometry.simplices import Mesh
from .readings import KnownValues, Readings
from .setup import Setup

Feature = Literal[
    "wells",
    "electrodes",
    "metal-electrodes",
    "convection",
    "mixed-boundary",
    "differences",
    "deviations",
    "known-values",
    "receivers",
    "isotropic",
    "diagonal",
    "uniform",
    "scaled",
    "fibres",
    "zones",
    "materials",
    "wall-parts",
    "rivers",
    "pieces",
    "far",
    "leakage",
    "varying-thickness",
    "axisymmetric",
    "profile",
    "contacts",
    "baseline",
    "inclusions",
    "voxels",
    "currents",
    "magnetic-field",
    "screens",
    "fitted-conditions",
]
"""A part of a set-up that a method must declare, or else is skipped."""
FEATURES: dict[Feature, str] = {
    "wells": "wells",
    "electrodes": "currents through parts of the boundary",
    "metal-electrodes": "metal electrodes",
    "convection": "convection",
    "mixed-boundary": "mixed or unknown boundary conditions",
    "differences": "readings of differences",
    "deviations": "stated deviations of the readings",
    "known-values": "known values of the tensor",
    "receivers": "kinds of reading that a plugin defines",
    "isotropic": "an isotropic tensor",
    "diagonal": "a diagonal tensor",
    "uniform": "a uniform tensor",
    "scaled": "a tensor of known shape",
    "fibres": "fibres of known direction",
    "zones": "zones",
    "materials": "known materials",
    "wall-parts": "parts of the boundary named by a line or a box",
    "rivers": "conditions on lines through the body",
    "pieces": "a body of several pieces",
    "far": "a body without end",
    "leakage": "leakage",
    "varying-thickness": "a varying thickness",
    "axisymmetric": "axisymmetry",
    "profile": "a profile through a 3D body",
    "contacts": "electrodes with a contact impedance",
    "baseline": "a baseline",
    "inclusions": "inclusions in a uniform background",
    "voxels": "readings that are means over voxels",
    "currents": "readings of the current or power density",
    "magnetic-field": "readings of the magnetic field",
    "screens": "readings that are means along wells' screens",
    "fitted-conditions": "an unknown transfer or flux on the boundary",
}


@dataclass(frozen=True, eq=False)
class Experiment:
    setup: Setup
    readings: Readings
    known: KnownValues | None = None
    surface: float = np.nan
    """The length or area of the boundary, once the set-up has been checked on a mesh."""
    length_unit: str = ""
    """As the file of readings names it."""

    def fingerprint(self) -> bytes:
        setup = self.setup
        body = self.setup.body
        from_file = isinstance(body.outline, Mesh)
        shape = "mesh" if from_file else body.outline
        digest = hashlib.sha256(repr((shape, body.cutouts, body.thickness)).encode())
        digest.update(repr(self.setup.excitations).encode())
        digest.update("".join(condition.fitted for condition in setup.conditions).encode())
        physics = (setup.section, setup.thickness, setup.leakage, setup.electrodes)
        digest.update(repr(physics).encode() * (physics != ("sheet", None, None, None)))
        digest.update(repr(self.readings.kinds).encode() * (not self.readings.is_usual.all()))
        for part in (self.readings, self.known, body.outline if from_file else None):
            for name, array in vars(part).items() if part is not None else ():
                if name in getattr(part, "__dataclass_fields__", ()) and isinstance(
                    array, np.ndarray
                ):
                    digest.update(np.ascontiguousarray(array).tobytes())
        return digest.digest()
