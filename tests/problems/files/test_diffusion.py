"""Diffusion tensors as each program writes them."""

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from anisobench.problems import get_problem
from anisobench.problems.files import diffusion
from support import SHARED, needs_shared

DIFFUSION = np.array([[2.0, 0.3, -0.2], [0.3, 1.0, 0.1], [-0.2, 0.1, 0.7]])
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
MIRROR = np.diag([-1.0, 1, 1])
LOWER, UPPER = np.tril_indices(3), np.triu_indices(3)
DIAGONAL_FIRST = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


@pytest.mark.parametrize(
    ("given", "axes", "stored", "shape"),
    [
        ("program=MRtrix", TURN, (TURN @ DIFFUSION @ TURN.T)[DIAGONAL_FIRST], (6,)),
        ("order=xx-yy-zz-xy-xz-yz", TURN, (TURN @ DIFFUSION @ TURN.T)[DIAGONAL_FIRST], (6,)),
        ("order=xx-yy-zz-xy-xz-yz,frame=voxel", TURN, DIFFUSION[DIAGONAL_FIRST], (6,)),
        ("program=fsl", TURN, (MIRROR @ DIFFUSION @ MIRROR)[UPPER], (6,)),
        ("program=fsl", TURN @ MIRROR, DIFFUSION[UPPER], (6,)),
        ("program=ants", TURN, DIFFUSION[LOWER], (1, 6)),
    ],
)
def test_components_are_turned_to_the_voxel_axes(tmp_path, given, axes, stored, shape):
    affine = np.eye(4)
    affine[:3, :3] = axes * [2, 1, 3]
    volume = np.tile(stored, (3, 3, 3, 1)).reshape(3, 3, 3, *shape)
    nibabel.save(nibabel.Nifti1Image(volume, affine), file := tmp_path / "d.nii")
    tensor = get_problem(f"tissue-3d:file={file},{given},isotropic=1").tensor(np.ones((1, 3)))
    assert np.allclose(tensor, DIFFUSION / np.cbrt(np.linalg.det(DIFFUSION)), atol=1e-5)


@needs_shared
def test_the_fibres_of_mrtrix_agree_with_those_of_dipy():
    file = SHARED / "data/mrtrix/small_64D-tensor.nii"
    ours = diffusion.read_diffusion(
        file, *diffusion.convention(file, None, "xx-yy-zz-xy-xz-yz", None)
    )
    one, other = (np.linalg.eigh(d)[1][..., -1] for d in (ours, diffusion.dipy_diffusion()))
    angles = np.degrees(np.arccos(np.abs((one * other).sum(axis=-1)).clip(0, 1)))
    assert np.median(angles) < 0.5
