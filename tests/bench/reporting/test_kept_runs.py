"""Publishing with rows that are kept from the last publication."""

import runpy

import pandas as pd
import pytest

from anisobench.bench import report
from anisobench.bench.plan.request import Request
from anisobench.bench.store.folder import Store
from support import ROOT, TINY, anisobench, plugin

KEPT = runpy.run_path(str(ROOT / "scripts/kept_runs.py"))


def test_kept_runs_keep_their_errors_and_pictures(here):
    old, new, method = here / "old", here / "new", plugin("level.py")
    status, said = anisobench(
        "run", "--problem", TINY, "--method", method, "--noise", 0.01, "--out", old
    )
    assert status == 0, said
    jobs = Request(None, [TINY], [method], noise=[0.01]).jobs()
    KEPT["keep_runs"](jobs, old / "results.csv", Store(new))
    report(new)
    assert not list(new.glob("figures/fields-*.png"))
    page = (new / "report.md").read_text()

    KEPT["keep_pictures"](old, new)
    (picture,) = new.glob("figures/fields-*.png")
    assert picture.read_bytes() == (old / "figures" / picture.name).read_bytes()
    assert f"(figures/{picture.name})" in (new / "report.md").read_text()
    errors = [pd.read_csv(folder / "results.csv").error.item() for folder in (old, new)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-12)

    (new / "report.md").write_text(page.replace("## Settings", "## Options"))
    with pytest.raises(ValueError, match="unknown layout"):
        KEPT["keep_pictures"](old, new)
