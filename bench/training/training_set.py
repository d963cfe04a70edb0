"""A training set for torch."""

from pathlib import Path

import numpy as np
import torch
from torch.utils.data import Dataset

from ...problems.support.errors import InputError
from .dataset_file import is_whole, opened, sample_in


class TrainingSet(Dataset[dict[str, torch.Tensor]]):
    """The finished samples of ``anisobench dataset``: the arrays of `on_grid`, and ``truth``."""

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        with opened(self._path) as file:
            self.family = str(file.attrs["family"])
            self.grid = int(file.attrs["grid"])
            self.noise = float(file.attrs["noise"])
            self._rows = np.flatnonzero(file["done"][:])

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        row = self._rows[index]
        with opened(self._path) as file:  # an open file would not survive a loader's workers
            sample = sample_in(file, int(row))
        if not is_whole(sample):
            raise InputError(
                f"{self._path}: sample {row} is damaged, as by a full disk. Run the same "
                "anisobench dataset command again, which mends it"
            )
        return {name: torch.as_tensor(array) for name, array in sample.items()}
