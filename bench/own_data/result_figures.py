"""A result as maps, and the readings beside their predictions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...methods.pipeline.checks.prediction import ReadingsFit
from ...methods.pipeline.run import Solution
from ...problems.survey.observations import Observations
from ...problems.tensors import Array, entry_names, pack
from .planes import Plane, figure_for, panel_height, planes_of

PIXELS = {2: 140, 3: 70}
STICKS = 14
WIDE_RANGE = 8.0
"""Values that span more than this factor get a logarithmic scale."""
MOST_DOTS = 20_000


def _norm(values: Array, from_zero: bool = False) -> Normalize:
    """A uniform field still gets a range, so that rounding does not show as structure."""
    low, high = np.nanquantile(values, [0.002, 0.998])
    if low > 0 and not from_zero and high > WIDE_RANGE * low:
        return LogNorm(low, high)
    pad = max(0.05 * abs(high) - (high - low), 1e-300) / 2
    return Normalize(0 if from_zero else low - pad, high + pad)


def _bar(axes: Axes, image: Any) -> None:
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.85, format="%.3g")
    if isinstance(image.norm, LogNorm) and image.norm.vmax > 4 * image.norm.vmin:  # pyright: ignore
        decades = np.log10(image.norm.vmax / image.norm.vmin)  # pyright: ignore[reportOptionalOperand, reportOperatorIssue]
        bar.set_ticks(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        bar.set_ticks(MaxNLocator(5))
        bar.minorticks_off()


class _Cut:
    """The result on one plane."""

    def __init__(self, plane: Plane, solution: Solution) -> None:
        self.plane = plane
        self._solution = solution
        self._count = PIXELS[plane.data.dim]
        points, self._inside = plane.lifted(plane.box.quadrature(self._count, 1)[0])
        self._inside |= ~self._inside.any()
        points = points[self._inside]
        tensors = solution.tensor(points)
        self.values = np.linalg.eigvalsh(tensors)
        sizes = np.sqrt(np.abs(np.diagonal(tensors, axis1=1, axis2=2)))
        self.errors = (
            None
            if solution.std is None
            else 100 * pack(solution.std(points) / sizes[:, :, None] / sizes[:, None, :])
        )
        unseen = (
            np.zeros(tensors.shape, bool)
            if solution.undetermined is None
            else solution.undetermined(points)
        )
        self.unseen = pack(unseen)
        self.ratio = solution.ratio and solution.ratio(points)
        self.material = solution.material and solution.material(points)

    def _image(self, values: Array) -> Array:
        image = np.full(len(self._inside), np.nan)
        image[self._inside] = values
        return image.reshape(self._count, self._count).T

    def draw(self, axes: Axes, title: str, values: Array, unseen: Array, colours: str) -> None:
        box = self.plane.box
        extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
        norm = _norm(values, from_zero=colours == "magma")
        if colours == "RdBu_r":
            reach = max(np.exp(np.abs(np.log(values)).max()), 1.05)
            norm = LogNorm(1 / reach, reach)
        _bar(
            axes,
            axes.imshow(
                self._image(values), cmap=colours, norm=norm, origin="lower", extent=extent
            ),
        )
        if unseen.any():
            hatched = axes.contourf(
                np.nan_to_num(self._image(unseen)),
                [0.5, 2],
                colors="none",
                hatches=["///"],
                extent=extent,
            )
            hatched.set(edgecolor="#dddddd", linewidth=0)
        survey = self.plane.data.survey
        if places := list({well.at for k in range(survey.excitations) for well in survey.wells(k)}):
            style = {
                "markersize": 4 if len(places) < 40 else 2,
                "mfc": "white",
                "mec": "black",
                "mew": 0.5,
            }
            axes.plot(*np.array(places)[:, self.plane.axes].T, "o", clip_on=False, **style)
        self.plane.frame(axes, title + self.plane.name)

    def sticks(self, axes: Axes) -> None:
        """Along the direction that conducts best, projected, and shorter where there is none."""
        box = self.plane.box
        counts = np.maximum(np.rint(STICKS * box.sides / box.sides.max()), 2)
        flat = np.stack(np.meshgrid(*[(np.arange(n) + 0.5) / n for n in counts]), axis=-1).reshape(
            -1, 2
        )
        points, inside = self.plane.lifted(box.lower + flat * box.sides)
        if inside.any():
            values, vectors = np.linalg.eigh(self._solution.tensor(points[inside]))
            lengths = (
                0.8
                * box.sides.max()
                / STICKS
                * np.sqrt((1 - values[:, -2] / values[:, -1]).clip(0, 1))
            )
            half = vectors[:, self.plane.axes, -1] * lengths[:, None] / 2
            centres = points[inside][:, self.plane.axes]
            ends = np.stack(
                [centres - half, centres + half, np.full_like(half, np.nan)], axis=1
            ).reshape(-1, 2)
            for colour, width in (("black", 2.2), ("white", 1.0)):
                axes.plot(*ends.T, color=colour, linewidth=width)


def draw_maps(data: Observations, solution: Solution) -> Figure:
    cuts = [_Cut(plane, solution) for plane in planes_of(data)]
    scalar = all(zone.structure in ("isotropic", "scaled") for zone in data.regions)
    rows = []
    unit = f" ({data.units[1] or 'in the units of the data'})"
    for cut in cuts:
        anywhere = cut.unseen.any(axis=1)
        values = cut.values
        if scalar:
            sizes = np.abs(values.prod(axis=1)) ** (1 / data.dim) * np.sign(values[:, -1])
            rows.append([(cut, "conductivity" + unit, sizes, anywhere, "viridis")])
        else:
            panels = {
                "largest principal value" + unit: values[:, -1],
                "smallest principal value" + unit: values[:, 0],
                "their ratio": values[:, -1] / values[:, 0],
            }
            rows.append(
                [
                    (cut, title, shown, anywhere, "cividis" if "ratio" in title else "viridis")
                    for title, shown in panels.items()
                ]
            )
        if cut.errors is not None and (scalar or data.dim == 3):
            title = "standard deviation (%)" if scalar else "largest deviation of an entry (%)"
            rows[-1].append((cut, title, cut.errors.max(axis=1), anywhere, "magma"))
        elif cut.errors is not None:
            entries = zip(entry_names(2), cut.errors.T, cut.unseen.T)
            rows.append(
                [(cut, f"standard deviation of {n} (%)", e, u, "magma") for n, e, u in entries]
            )
        extra = [("ratio to the baseline", cut.ratio, "RdBu_r"), ("material", cut.material, "PuOr")]
        if shown := [(cut, t, v, 0 * anywhere, c) for t, v, c in extra if v is not None]:
            rows.append(shown)
    figure, grid = figure_for(
        [panel_height(row[0][0].plane) for row in rows], len(rows[0]), 1.25 if scalar else 1.0
    )
    for row, line in zip(rows, grid):
        for axes in line[len(row) :]:
            axes.remove()
    for row, line in zip(rows, grid):
        for (cut, title, *rest), axes in zip(row, line):
            cut.draw(axes, title, *rest)
            if title.startswith("largest principal"):
                cut.sticks(axes)
    if any(cut.unseen.mean() > 1e-3 for cut in cuts):
        figure.supxlabel(
            "Hatched: the data do not determine this, or an entry on which it depends.", fontsize=9
        )
    return figure


def draw_fit(data: Observations, fit: ReadingsFit) -> Figure:
    """Outliers are pinned to the frame, so that a dead pixel does not set the scale."""
    readings = data.readings()
    planes = planes_of(data)[:2]
    quantities = readings.quantity
    plurals = {"potential": "potentials", "gradient": "gradients"}
    kinds = [
        (plurals.get(name := readings.receivers[number].quantity, name), quantities == number)
        for number in np.flatnonzero(np.bincount(quantities[~fit.outlier]))
    ]
    figure, grid = figure_for([max(3.4, panel_height(planes[0]))], len(kinds) + 1 + len(planes))
    panels = iter(grid[0])
    rng = np.random.default_rng(0)
    for name, rows in kinds:
        axes = next(panels)
        good = rng.permutation(np.flatnonzero(rows & ~fit.outlier))[:MOST_DOTS]
        low = fit.predicted[good].min()
        high = fit.predicted[good].max()
        limits = (min(low, fit.measured[good].min()), max(high, fit.measured[good].max()))
        axes.plot(limits, limits, color="#aaaaaa", linewidth=0.8)
        axes.plot(
            fit.predicted[good],
            fit.measured[good],
            ".",
            markersize=4 if len(good) < 2000 else 1.5,
            color="#0072B2",
        )
        if (bad := rows & fit.outlier).any():
            axes.plot(
                fit.predicted[bad],
                fit.measured[bad].clip(*limits),
                "x",
                markersize=4,
                color="#D55E00",
                label=f"{bad.sum():,} outliers",
            )
            axes.legend(frameon=False, loc="upper left")
        axes.set(xlabel="predicted", ylabel="measured", title=name)
        axes.locator_params(nbins=4)
    scores = (fit.measured - fit.predicted) / fit.deviation
    good = ~fit.outlier
    axes = next(panels)
    axes.hist(scores[good].clip(-6, 6), bins=np.linspace(-6, 6, 41), density=True, color="#0072B2")  # pyright: ignore[reportArgumentType]
    normal = np.linspace(-6, 6, 121)
    axes.plot(normal, np.exp(-(normal**2) / 2) / (2 * np.pi) ** 0.5, color="#555555", linewidth=1)
    axes.set(xlabel="residual over its deviation", yticks=[], title="residuals, and a normal law")
    counts = np.bincount(readings.sensor[good], minlength=len(readings.sensors))
    sizes = np.sqrt(
        np.bincount(readings.sensor[good], scores[good] ** 2, len(counts)) / np.maximum(counts, 1)
    )
    shown = rng.permutation(np.flatnonzero(counts))[:MOST_DOTS]
    for plane, axes in zip(planes, panels):
        area = float(np.clip(25_000 / len(shown), 2, 50))
        _bar(
            axes,
            axes.scatter(
                *readings.sensors[shown][:, plane.axes].T,
                c=sizes[shown],
                s=area,
                cmap="magma_r",
                vmin=0,
                vmax=3,
                linewidths=0,
            ),
        )
        axes.plot(
            *readings.points[fit.outlier][:, plane.axes].T, "x", markersize=4, color="#0072B2"
        )
        plane.frame(
            axes,
            "residual at each sensor, in deviations"
            + ("\n(x: an outlier)" if fit.outlier.any() else ""),
            margin=0.02,
        )
    return figure
