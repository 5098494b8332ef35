"""Ranking laws on failure records, without a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from reljax._base import arrays
from reljax._base.errors import StudyError, located, warn
from reljax._base.files import Files
from reljax._engine.xla.compilation import compile_for
from reljax._fitting.estimation import CAUSES, Estimates, estimate
from reljax._fitting.product_limit import plotting_positions
from reljax._report.reading import counted
from reljax._study.headers import carried_names
from reljax._study.records import Grouped, read_records
from reljax.laws.catalogue import LAWS, Law
from reljax.laws.slots import continuous_law

if TYPE_CHECKING:
    import pandas as pd

    from reljax._report.plots.probability import Panel

_CURVE_POINTS = 120


def fit(
    records: Any,
    *,
    by: str | Sequence[str] | None = None,
    law: str | Law | Sequence[str | Law] | None = None,
    plot: str | Path | None = None,
) -> "pd.DataFrame":
    """Fit laws to records of failures and survivors by maximum likelihood, and rank them.

    Args:
        records: A table with the columns `time` and `event`, and perhaps `entry`, `last_sound` and
            `count`. It is a path, a DataFrame, or a dict with the keys of a study's `points`.
        by: The column or columns that name a group. Each group is fitted apart. By default all the
            records are one group.
        law: The name of a law, a law of your own, or a list of such. By default every built-in one.
        plot: A .png or .svg file to draw the probability plot in.

    Returns:
        A pandas DataFrame with a row for each group and law, and in each group the least AICc
        first. Its columns are those of `by`, `law`, `failures`, `suspensions`, each parameter and
        its `<name>_log_sd`, `log_likelihood`, `aicc`, `status` and `cause`.

    Raises:
        StudyError: If the input is bad. The message names the cause.

    Example:
        >>> fits = reljax.fit("failures.csv", by="type", plot="fits.png")
        >>> best = fits.groupby("type").head(1)
    """
    return rank(records, by, law, plot).table().to_pandas()


def rank(records: Any, by: Any, law: Any, plot: str | Path | None) -> "Ranking":
    laws = _laws(law)
    if plot is not None:
        from reljax._report import plots  # matplotlib is slow to import

        plot = plots.checked_path(plot, "plot")
    names = [by] if isinstance(by, str) else [*map(str, () if by is None else by)]
    grouped = read_records(records, names, Files(), "records")
    ranking = Ranking(grouped, [estimate(each, grouped.records, compile_for) for each in laws])
    if plot is not None:
        _draw(ranking, plot)
    return ranking


@dataclass(frozen=True)
class Ranking:
    grouped: Grouped
    fits: Sequence[Estimates]

    @cached_property
    def order(self) -> np.ndarray:
        """For each group, the positions of the laws from the best to those with no fit."""
        aicc = np.stack([each.aicc for each in self.fits], axis=1)
        # With too few units the correction is infinite, and the likelihood decides among those.
        return np.lexsort((np.stack([-each.log_likelihood for each in self.fits], axis=1), aicc))

    @cached_property
    def labels(self) -> list[str]:
        return [*map(", ".join, self.grouped.names)]

    def best_first(self, group: int) -> list[Estimates]:
        return [self.fits[k] for k in self.order[group]]

    def counts(self, group: int) -> str:
        records = self.grouped.records
        failures, suspensions = int(records.failures[group]), int(records.suspensions[group])
        return f"{counted(failures, 'failure')}, {counted(suspensions, 'suspension')}"

    def table(self) -> pa.Table:
        records, labels, law = self.grouped.records, self.grouped.labels, self.order.ravel()
        group = np.repeat(np.arange(records.groups), len(self.fits))
        numbers: dict[str, np.ndarray] = {}
        for k, each in enumerate(self.fits):
            for p, value, sd in zip(each.law.parameters, each.values.T, each.log_sd.T, strict=True):
                for name, column in ((p.name, value), (f"{p.name}_log_sd", sd)):
                    numbers.setdefault(name, np.full(self.order.shape, np.nan))[:, k] = column

        def ranked(columns: list[np.ndarray]) -> np.ndarray:
            return np.stack(columns)[law, group]

        def words(choices: Sequence[str], codes: np.ndarray) -> pa.Array:
            return arrays.labels(codes, choices).cast(pa.string())

        cause = ranked([each.cause for each in self.fits])
        before = {
            "law": words([each.law.name for each in self.fits], law),
            "failures": arrays.nullable(records.failures[group], integer=True),
            "suspensions": arrays.nullable(records.suspensions[group], integer=True),
        }
        after = {
            "log_likelihood": arrays.nullable(ranked([each.log_likelihood for each in self.fits])),
            "aicc": arrays.nullable(ranked([each.aicc for each in self.fits])),
            "status": words(("ok", "invalid"), cause > 0),
            "cause": words(CAUSES, cause),
        }
        for name in sorted(numbers.keys() & {*before, *after}):
            raise StudyError(
                f"law: a parameter cannot be named '{name}', as a column of the fit is"
            )
        columns = before | {n: arrays.nullable(x[group, law]) for n, x in numbers.items()} | after
        names = carried_names(labels, labels.headers, columns)
        rows = arrays.numbers(group)
        return pa.table({n: labels.carried(h).take(rows) for h, n in names.items()} | columns)


def _laws(written: Any) -> list[Law]:
    listed = written if isinstance(written, list | tuple) else [written]
    with located("law"):
        laws = [*(LAWS.values() if written is None else dict.fromkeys(map(continuous_law, listed)))]
        if len({law.name for law in laws}) != len(laws) or not laws:
            raise StudyError("name at least one law, and no two with the same name")
    return laws


def _draw(ranking: Ranking, path: Path) -> None:
    from reljax._report import plots
    from reljax._report.plots.probability import MAX_PANELS

    grouped = ranking.grouped
    fitted = np.flatnonzero(np.any([each.cause == 0 for each in ranking.fits], axis=0))
    if not len(fitted):
        cause = CAUSES[ranking.fits[0].cause[0]]
        raise StudyError(f"plot: there is nothing to draw, since no group has a fit: {cause}")
    if left_out := grouped.records.groups - len(fitted[:MAX_PANELS]):
        warn(
            f"the plot leaves out {counted(left_out, 'group')}: it shows the first {MAX_PANELS} "
            "that have a fit"
        )
    panels = [_panel(ranking, group) for group in fitted[:MAX_PANELS].tolist()]
    laws = [each.law.name for each in ranking.fits]
    plots.plot_fits(Path(grouped.labels.name).name, grouped.time_header, laws, panels, path)


def _panel(ranking: Ranking, group: int) -> "Panel":
    from reljax._report.plots.probability import Curve, Panel

    fits = [each for each in ranking.best_first(group) if not each.cause[group]]
    records = ranking.grouped.records.take(ranking.grouped.records.group == group)
    points = plotting_positions(records, lambda ages: fits[0].cumulative_hazard(group, ages)[0])
    oldest = records.oldest[group]
    youngest = np.min(records.time[records.failed & (records.time > 0)], initial=oldest)
    youngest = np.min(points[0], initial=youngest)
    margin = (oldest / youngest) ** 0.07 if oldest > youngest else 2.0
    ages = np.geomspace(youngest / margin, oldest * margin, _CURVE_POINTS)
    curves = [
        Curve(each.law.name, _described(each, group), *each.cumulative_hazard(group, ages))
        for each in fits
    ]
    return Panel(ranking.labels[group], ranking.counts(group), ages, curves, points)


def _described(found: Estimates, group: int) -> str:
    pairs = zip(found.law.parameters, found.values[group], strict=True)
    values = (f"{p.name} {float(f'{value:.4g}'):,g}" for p, value in pairs)
    return f"{found.law.name}: {', '.join(values)}"
