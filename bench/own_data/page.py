"""One page that needs no other file, from which a user can judge a result."""

import base64
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from ...methods.pipeline.checks.findings import Findings
from ...methods.pipeline.run import Solution
from ...problems.support.storage import write_atomically
from ...problems.survey.observations import Observations
from ..reporting.figures.style import rendered, styled
from .result_figures import draw_fit, draw_maps
from .setup_figure import draw_setup

MOST_PLOTTED_READINGS = 1_000_000
"""Predicting more takes longer than solving, so it is left to ``--fit``."""
CAPTIONS = {
    "Conductivity": (
        "Dots are wells and electrodes. "
        "Sticks lie along the direction that conducts best, and shrink where there is none. "
        "Deviations are relative to the diagonal entries; twice them gives a 95% interval."
    ),
    "Measured against predicted": (
        "Residuals that follow a normal law and show no pattern mean that the result has used "
        "what the readings hold. They do not show that no other tensor would fit."
    ),
    "Set-up": "All excitations are drawn together, to scale. Numbers name the excitation.",
}


def is_page(path: Path) -> bool:
    """Whether it is the page of a solve, or of a dry run."""
    content = path.read_bytes()
    return b"<h2>Command</h2>\n<pre>anisobench " in content and content.endswith(b"</html>")


def shows_result(path: Path) -> bool:
    return path.is_file() and b"<h2>Conductivity</h2>" in path.read_bytes()


def shows_picture(path: Path, picture: Path) -> bool:
    return b'base64,%b"' % base64.b64encode(picture.read_bytes()) in path.read_bytes()


def _png(figure: Figure) -> bytes:
    with warnings.catch_warnings(action="ignore"):
        return rendered(figure, "png", palette=False)


def _write(
    path: Path,
    name: str,
    notes: Sequence[str],
    cautions: Sequence[str],
    pictures: Mapping[str, bytes],
    command: str,
    details: Mapping[str, float | str],
) -> None:
    loader = FileSystemLoader(Path(__file__).parent)
    template = Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template(
        "page.html"
    )
    figures = [
        (title, CAPTIONS[title], base64.b64encode(png).decode()) for title, png in pictures.items()
    ]
    shown = {
        key.replace("_", " "): v if isinstance(v, str) else f"{v:.4g}" for key, v in details.items()
    }
    write_atomically(
        path,
        template.render(
            name=name,
            notes=notes,
            warnings=cautions,
            figures=figures,
            command=command,
            details=shown,
        ),
    )


def write_preview(
    path: Path, name: str, data: Observations, findings: Findings, command: str
) -> None:
    with styled():
        _write(
            path,
            name,
            findings.notes,
            findings.warnings,
            {"Set-up": _png(draw_setup(data))},
            command,
            {},
        )


def write_result(
    path: Path, figure: Path, name: str, data: Observations, solution: Solution, command: str
) -> None:
    with styled():
        maps = draw_maps(data, solution)
        ending = figure.suffix.lower()[1:]
        pictures = {"Conductivity": _png(maps)}
        write_atomically(
            figure, pictures["Conductivity"] if ending == "png" else rendered(maps, ending)
        )
        few = len(data.measurements) <= 3 * MOST_PLOTTED_READINGS
        if solution.fit and few and np.isfinite((fit := solution.fit()).predicted).all():
            pictures["Measured against predicted"] = _png(draw_fit(data, fit))
        pictures["Set-up"] = _png(draw_setup(data))
    _write(
        path,
        name,
        solution.notes,
        solution.warnings,
        pictures,
        command,
        {"method": solution.method, **solution.details},
    )
