"""When each method wins on partial data: the runs of ``study.toml`` and of the suite ``ablation``.

Runs that the files in ``reports/study`` hold are not made again, so the command can be interrupted.
"""

import os

from common import ROOT, STORES  # isort: skip
from shipping import SHIPPED, ship
from study_ablation import ablation_sections
from study_figures import against_conditions, against_time
from study_on_v2 import v2_section
from study_runs import Ablation, Runs
from study_tables import study_sections

from anisobench.bench import figure
from anisobench.bench.published.bundle import Bundle
from anisobench.bench.reporting.figures.style import rendered, styled
from anisobench.bench.store.folder import Store

FOLDER = ROOT / "reports" / "study"

if __name__ == "__main__":
    os.chdir(ROOT)
    FOLDER.mkdir(exist_ok=True)
    ship("scripts/study.toml", FOLDER / "runs.zip", lenders=[SHIPPED / "v2-quick.zip"])
    ship("ablation", FOLDER / "ablation.zip", lenders=[SHIPPED / "v2-quick.zip"])
    ablation = Ablation(Store(STORES / "ablation").records()[0])
    runs = Runs(Store(STORES / "study").records()[0])
    sections = [*study_sections(runs), *ablation_sections(ablation)]
    sections.append(v2_section(Bundle(SHIPPED / "v2.zip").records()[0]))
    (FOLDER / "report.md").write_text("\n\n".join(sections) + "\n", "utf-8")
    with styled():
        for name, draw in (("conditions", against_conditions), ("time", against_time)):
            (FOLDER / f"{name}.png").write_bytes(rendered(draw(runs), "png", dpi=130))
    figure(
        "fields",
        SHIPPED / "v2-quick.zip",
        out=FOLDER / "fields.png",
        problems=["smooth-box-2d:instance=1000"],
        noise=[0.01],
        methods=["mls-dnn", "fem", "pinn-unaided"],
        width=4,
    )
