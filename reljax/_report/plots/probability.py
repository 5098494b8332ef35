"""The probability plot of fitted laws: a panel for each group, on Weibull or lognormal paper."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.special import ndtri_exp

from reljax._base.text import excerpt
from reljax._report.plots import canvas

MAX_PANELS = 12

_LEVEL, _SCORE = "95%", 1.959963984540054
_MAX_POINTS, _MAX_TICKS = 2000, 11
# In percent, in the order in which they get a place on the axis.
_TICKS = (50, 10, 1, 90, 99, *(10.0**-k for k in range(1, 10)), 99.9, 5, 20, 2, 70, 30, 0.5, 0.2)
_TICKS += (80, 95, 40, 60, 0.05, 0.02)


class Curve(NamedTuple):
    """A fitted law at the panel's `ages`."""

    law: str
    description: str
    hazard: np.ndarray
    """The cumulative hazard, -ln S."""
    log_sd: np.ndarray
    """The standard error of its logarithm."""


class Panel(NamedTuple):
    title: str
    counts: str
    ages: np.ndarray
    curves: Sequence[Curve]
    """The best first."""
    points: tuple[np.ndarray, np.ndarray]
    """The ages and cumulative hazards of the product-limit estimate."""


def draw(title: str, age_label: str, laws: Sequence[str], panels: Sequence[Panel]) -> Figure:
    """`laws` are all that were fitted, and give each its colour."""
    picture, every = canvas.panels(
        len(panels), 4.4 if len(panels) == 1 else 3.3, min(len(panels), 2)
    )
    colours = {law: canvas.COLOURS[k % len(canvas.COLOURS)] for k, law in enumerate(laws)}
    # A lognormal law alone is drawn on its own paper. Any other is compared with a Weibull line.
    paper = "lognormal" if [*laws] == ["lognormal"] else "Weibull"
    for axes, panel in zip(every, panels, strict=True):
        heading = ": ".join(filter(None, (excerpt(panel.title, 28), panel.counts)))
        canvas.literal(axes.set_title(heading, loc="left", size=9.5))
        _draw_panel(axes, panel, _normal_score if paper == "lognormal" else np.log, colours)
        canvas.literal(axes.set_xlabel(excerpt(age_label, 40)))
        axes.set_ylabel("failed, %")
    canvas.literal(picture.suptitle(excerpt(title, 70), x=0.012, ha="left", size=11, weight="bold"))
    drawn = [law for law in laws if any(c.law == law for p in panels for c in p.curves)]
    entries = [
        (Line2D([], [], ls="", marker="o", ms=4, color="0.15", mfc="white"), "Kaplan-Meier"),
        (Patch(color="0.5", alpha=0.25, lw=0), f"{_LEVEL} pointwise band"),
        *((Line2D([], [], color=colours[law]), law) for law in drawn),
    ]
    caption = f"On {paper} paper" + ". The thick line has the least AICc" * (len(laws) > 1)
    box = picture.legend(
        [handle for handle, _ in entries],
        ["."] * len(entries),
        loc="outside lower center",
        ncols=4,
        title=caption,
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        canvas.literal(text).set_text(excerpt(label, 24))
    width, height = picture.get_size_inches()
    picture.set_size_inches(width, height + 0.5)
    return picture


def _draw_panel(
    axes: Axes, panel: Panel, height: Callable[[np.ndarray], np.ndarray], colours: dict[str, str]
) -> None:
    """`height` gives the place on the paper of a cumulative hazard."""
    (best, *others), (ages, hazard) = panel.curves, panel.points
    if len(ages) > _MAX_POINTS:  # Densest at both ends, where single points can be told apart.
        ranks = np.geomspace(1, len(ages) / 2, _MAX_POINTS // 2).astype(int)
        ages, hazard = (x[np.unique([ranks - 1, len(x) - ranks])] for x in (ages, hazard))
    with np.errstate(all="ignore"):
        line, points = height(best.hazard), height(hazard)
        band = [height(best.hazard * np.exp(s * _SCORE * best.log_sd)) for s in (-1, 1)]
        for curve in others:
            axes.plot(panel.ages, height(curve.hazard), color=colours[curve.law], lw=0.8, alpha=0.8)
    colour = colours[best.law]
    axes.fill_between(panel.ages, *np.clip(band, -1e3, 1e3), color=colour, alpha=0.16, lw=0)
    axes.plot(panel.ages, line, color=colour, lw=2)
    axes.plot(
        ages, points, "o", ms=4 if len(ages) < 100 else 2.5, color="0.15", mfc="white", mew=0.8
    )
    description = axes.text(
        0.02, 0.98, best.description, transform=axes.transAxes, va="top", size=8.5
    )
    canvas.literal(description).set_bbox({"facecolor": "white", "alpha": 0.8, "lw": 0, "pad": 2})

    known = points[np.isfinite(points)]
    known = known if len(known) else np.nanquantile(np.where(np.isinf(line), np.nan, line), [0.25])
    low = known.min() - 0.7
    high = max(known.max() + 0.6, min(np.nanmax(line), float(height(np.log(1000)))))
    _scale_percentages(axes, height, low, high)
    _scale_ages(axes, panel.ages[0], panel.ages[-1])


def _normal_score(hazard: np.ndarray) -> np.ndarray:
    return -ndtri_exp(-hazard)


def _scale_percentages(
    axes: Axes, height: Callable[[np.ndarray], np.ndarray], low: float, high: float
) -> None:
    ticks: dict[float, str] = {}
    for percent in _TICKS:
        place = float(height(-np.log1p(-percent / 100)))
        if low <= place <= high and all(abs(place - t) > (high - low) / _MAX_TICKS for t in ticks):
            ticks[place] = f"{percent:g}"
    axes.set_yticks([*ticks], [*ticks.values()])
    axes.set_ylim(low, high)


def _scale_ages(axes: Axes, low: float, high: float) -> None:
    axes.set_xscale("log")
    axes.set_xlim(low, high)
    if high < 6 * low:
        axes.xaxis.set_major_locator(MaxNLocator(5))
    elif high < 300 * low:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    longest = 1e6 if high < 1e5 * low else 1e4  # Many decades leave no room for long labels.
    axes.xaxis.set_major_formatter(FuncFormatter(lambda age, _: _age(age, longest)))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _age(age: float, longest: float) -> str:
    if 1e-3 <= age < longest:
        return f"{age:,.10g}"
    return np.format_float_scientific(age, 9, trim="-", exp_digits=1).replace("+", "")
