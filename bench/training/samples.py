"""One sample of a family of problems: its observations and its truth, on a grid."""

import inspect
from dataclasses import dataclass

import numpy as np

from ...problems.gridded import cell_centres, on_grid
from ...problems.registry import FAMILIES, find_problem, get_problem, split_parameters
from ...problems.support.capacity import require_memory
from ...problems.support.errors import InputError
from ...problems.tensors import Array, pack

FIRST_OF_A_PLUGIN = 1_000_000
"""A plugin's family may seed its generator with the instance, which must then be positive."""
BYTES_A_CELL = {2: 1000, 3: 2000}


@dataclass(frozen=True)
class Recipe:
    family: str
    grid: int
    noise: float

    def __post_init__(self) -> None:
        name, parameters = split_parameters(self.family)
        if "instance" in parameters:
            raise InputError(
                f"{self.family}: leave out the instance, since each sample has its own"
            )
        random = [
            family
            for family, module in FAMILIES.items()
            if "instance" in inspect.signature(module.FAMILIES[family]).parameters
        ]
        if name not in random and not find_problem(self.family).is_plugin:
            raise InputError(f"{name} has no random instances. These have: {', '.join(random)}")

    def instance(self, number: int) -> int:
        is_built_in = split_parameters(self.family)[0] in FAMILIES
        return -1 - number if is_built_in else FIRST_OF_A_PLUGIN + number

    def require_memory(self, workers: int) -> None:
        """Refuse a grid whose arrays would not fit. The bytes for each cell were measured."""
        problem = get_problem(self.family, instance=self.instance(0))
        dim = problem.domain.dim
        require_memory(
            workers * self.grid**dim * BYTES_A_CELL[dim],
            f"a grid of {' x '.join([str(self.grid)] * dim)} cells in {workers} worker(s)",
            "Lower --grid or --jobs",
        )

    def sample(self, number: int) -> dict[str, Array]:
        """It depends on its number alone, so a file is the same however it was made."""
        problem = get_problem(self.family, instance=(instance := self.instance(number))).draft()
        arrays = on_grid(problem.sample(self.noise, FIRST_OF_A_PLUGIN + number), self.grid)
        truth = pack(problem.tensor(cell_centres(problem.domain, self.grid))).T
        truth = np.where(arrays["inside"], truth.reshape(-1, *arrays["inside"].shape), 0)
        return arrays | {"truth": truth.astype(np.float32), "instance": np.array(instance)}
