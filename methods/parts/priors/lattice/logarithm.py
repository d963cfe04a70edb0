"""The coordinates of ``log A``, with their derivatives in the entries of A."""

import numpy as np

from .....problems.tensors import Array, entry_index, pack
from ...maps.log_tensor import LogTensor


def logarithm(tensors: Array, tensor_map: LogTensor, floor: float) -> tuple[Array, Array]:
    """``(nodes, coordinates)``, and its derivative ``(nodes, coordinates, packed entries)``.

    Below the eigenvalue ``floor`` the logarithm goes on along its tangent, so that it draws an
    indefinite tensor back. The derivative is that of Daleckii and Krein.
    """
    values, vectors = np.linalg.eigh(tensors)
    floored = np.maximum(values, floor)
    images = np.log(floored) + (values - floored) / floor
    gaps = values[:, :, None] - values[:, None, :]
    means = (floored[:, :, None] + floored[:, None, :]) / 2
    is_repeated = np.abs(gaps) < 1e-6 * means
    rises = images[:, :, None] - images[:, None, :]
    quotients = np.where(is_repeated, 1 / means, rises / np.where(is_repeated, 1.0, gaps))
    back = vectors.swapaxes(1, 2)
    turned = back[:, None] @ tensor_map.basis @ vectors[:, None] / tensor_map.dim
    coordinates = np.einsum("ncaa,na->nc", turned, images)
    slopes = vectors[:, None] @ (turned * quotients[:, None]) @ back[:, None]
    return coordinates, pack(slopes) * np.bincount(entry_index(tensor_map.dim).ravel())
