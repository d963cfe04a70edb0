"""The linear solvers after a failure, and where MPI cannot start."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from anisobench.methods.parts.forward.solvers import solver_named


@pytest.mark.parametrize("name", ["auto", "scipy"])
def test_a_sound_matrix_can_follow_a_singular_one(name):
    solver = solver_named(name)(2)
    sound = sparse.csr_array([[2.0, -1], [-1, 2]])
    for _ in range(2):
        with pytest.raises(FloatingPointError):
            solver.factorise(sparse.csr_array([[1.0, -1], [-1, 1]]))
        solver.factorise(sound)
        assert solver.solve(np.ones((2, 1))) == pytest.approx(1)


def test_scipy_serves_where_starting_mpi_would_end_the_process(tmp_path):
    (tmp_path / "dolfinx_solver.py").write_text("import os; os._exit(15)")
    program = (
        "from anisobench.methods.parts.forward.solvers import solver_named\n"
        "print(solver_named().name)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"scipy", b"")
