from itertools import pairwise

import pytest

from anisobench.methods.gp.inversion import DEGREES, DENSE_3D, capped_basis
from anisobench.problems import Box


@pytest.mark.parametrize("last", [DEGREES[3][1], DENSE_3D])
def test_the_bases_nest_whatever_the_cap_on_the_degree(last):
    bases = [capped_basis(Box.unit(3), *DEGREES[3][0], 7)]
    bases += [capped_basis(Box.unit(3), *last, cap) for cap in (8, 9, 10, 12, None)]
    for coarser, finer in pairwise(bases):
        assert {*map(tuple, coarser.degrees)} <= {*map(tuple, finer.degrees)}
    assert bases[0].size < bases[1].size < bases[2].size
