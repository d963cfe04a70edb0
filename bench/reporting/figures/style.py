"""How figures look, and the colour that each method keeps."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from ...store.record import Record

# Okabe and Ito's palette, then Tol's muted one; both are safe for colour-blind readers.
BUILT_IN = {
    "mls-dnn": "#0072B2",
    "fem": "#E69F00",
    "pinn": "#009E73",
    "gp": "#D55E00",
    "adjoint": "#882255",
    "hybrid": "#44AA99",
    "fem-p2": "#DDCC77",
    "pinn-unaided": "#117733",
    "mls-dnn-completed": "#88CCEE",
    "oracle": "#777777",
}
OTHERS = ("#CC79A7", "#56B4E9", "#000000", "#999933", "#332288")
DASHES = ("-", "--", ":", "-.")
MOST_METHODS = 6
"""In one figure."""


@dataclass(frozen=True)
class LineStyle:
    colour: str
    dashes: Any


def line_styles(records: Sequence[Record]) -> dict[str, LineStyle]:
    """By label. Variants share their method's colour, and differ in their dashes."""
    labels = sorted({(r.identity.base_method, r.identity.method) for r in records})
    others = dict.fromkeys(base for base, _ in labels if base not in BUILT_IN)
    colours = BUILT_IN | dict(zip(others, cycle(OTHERS)))
    dashes = {base: cycle(DASHES) for base in colours}
    return {label: LineStyle(colours[base], next(dashes[base])) for base, label in labels}


def styled() -> Any:
    """A context for drawing and saving, in which labels are never read as mathematics."""
    settings: Any = {
        "text.parse_math": False,
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "pdf.fonttype": 42,
    }
    return rc_context(settings)


def rendered(figure: Figure, ending: str, palette: bool = True) -> bytes:
    content = io.BytesIO()
    figure.savefig(
        content,
        format=ending,
        dpi=100,
        metadata={"CreationDate": None} if ending == "pdf" else None,
    )
    if ending != "png" or not palette:
        return content.getvalue()
    from PIL import Image

    small = io.BytesIO()  # a palette makes the file a third of the size
    Image.open(content).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(small, "png")
    return small.getvalue()
