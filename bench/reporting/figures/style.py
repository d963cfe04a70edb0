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
OTHERS = ("#CC79A7", "#000000", "#999933", "#332288", "#56B4E9", "#AA4499", "#CC6677", "#661100")
DASHES = ("-", "--", ":", "-.")
MARKERS = "osD^vPXp<>"
MOST_METHODS = 6
"""In one figure of a report."""


@dataclass(frozen=True)
class LineStyle:
    colour: str
    dashes: Any
    marker: str = "o"


class DisplayedFigure(Figure):
    """A notebook shows it even where pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        with styled():
            return rendered(self, "png", palette=False)


def line_styles(records: Sequence[Record], known: Sequence[str] = ()) -> dict[str, LineStyle]:
    """By label. Each method and variant gets a colour of its own, for as long as there are any.

    ``known``: the labels before any were chosen or renamed. Their order decides, so that a method
    keeps its colour in every figure that has room for that.
    """
    labels = {r.identity.method: r.renamed_from or r.identity.method for r in records}
    others = [name for name in dict.fromkeys([*known, *labels.values()]) if name not in BUILT_IN]
    built_in = {
        name: LineStyle(colour, "-", marker)
        for (name, colour), marker in zip(BUILT_IN.items(), cycle(MARKERS))
    }
    styles = {label: built_in[name] for label, name in labels.items() if name in built_in}
    unused = [colour for name, colour in BUILT_IN.items() if name not in labels.values()]
    pairs = [(colour, dashes) for dashes in DASHES for colour in (*OTHERS, *unused)]
    free = dict(enumerate(pairs))
    for label in sorted(
        labels.keys() - styles.keys(), key=lambda shown: others.index(labels[shown])
    ):
        free = free or dict(enumerate(pairs))
        preferred = others.index(labels[label])
        place = preferred if preferred < len(OTHERS) and preferred in free else min(free)
        styles[label] = LineStyle(*free.pop(place), MARKERS[-1 - place % len(MARKERS)])
    return {label: styles[label] for label in labels}


def styled(font_size: float = 9) -> Any:
    """A context for drawing and saving, in which labels are never read as mathematics."""
    settings: Any = {
        "text.parse_math": False,
        "font.size": font_size,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "pdf.fonttype": 42,
    }
    return rc_context(settings)


def rendered(figure: Figure, ending: str, palette: bool = True, dpi: int = 100) -> bytes:
    content = io.BytesIO()
    figure.savefig(
        content,
        format=ending,
        dpi=dpi,
        metadata={"CreationDate": None} if ending == "pdf" else None,
    )
    if ending != "png" or not palette:
        return content.getvalue()
    from PIL import Image

    small = io.BytesIO()  # a palette makes the file a third of the size
    Image.open(content).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(small, "png")
    return small.getvalue()
