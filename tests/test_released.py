"""What users stored or wrote with the release at b15b192, which made the files in that folder."""

import shutil

import numpy as np
import pandas as pd
import pytest

from anisobench.bench import load_results, report, run
from anisobench.methods import solve
from anisobench.problems import read_experiment
from support import ROOT, plugin

RELEASED = ROOT / "tests/b15b192"


def test_its_result_folder_opens_whole(tmp_path):
    folder = shutil.copytree(RELEASED / "results", tmp_path / "old")
    before, now = pd.read_csv(folder / "results.csv"), load_results(folder)
    assert list(now.status) == ["ok", "skipped"] and list(now.run) == list(before.run)
    assert now.error[0] == pytest.approx(before.error[0], rel=1e-12)
    assert report(folder).is_file() and list(folder.glob("figures/fields-*.png"))


def test_its_experiment_file_gives_the_tensor_that_it_was_simulated_from():
    tensor = solve(read_experiment(RELEASED / "experiment.toml")).tensor(np.array([[0.3, 0.3]]))
    assert tensor[0] == pytest.approx(np.array([[3, 1], [1, 2]]), rel=0.01)


def test_a_plugin_reads_all_that_the_manual_told_it_to(here):
    body = """
        setup, readings = data.experiment.setup, data.readings()
        first, second, _ = setup.excitations
        assert setup.body.dim == 2 and first.source == "0" and first.wells[0].rate == 1
        assert [c.kind for c in second.conditions] == ["potential", "electrode"]
        assert data.experiment.known is None and data.structure == "full" and data.uniform
        assert len(readings) == 24 and np.isnan(readings.deviation).all()
        assert (readings.component == -1).all() and (readings.reference == -1).all()
        assert (data.potential[readings.sensor, readings.excitation] == readings.value).all()
        assert (data.points[readings.sensor] == readings.sensors[readings.sensor]).all()
        assert data.flux.shape == (len(data.boundary_points), 3) == data.boundary_potential.shape
        assert not data.is_box and data.domain.upper == (2, 1) and data.boundary_tensor is None
    """
    features = 'features = ("wells", "metal-electrodes", "convection", "mixed-boundary", "uniform")'
    mine = plugin("old.py", body, members=features)
    rows = run(problems=RELEASED / "planned.toml", methods=mine, noise=0.002, report=False)
    assert list(rows.status) == ["ok"], rows.reason[0]
