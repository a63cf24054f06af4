"""Whether sorted periods are evenly spaced, as ``lag``, ``lead`` and ``diff`` take them to be."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from crcmodels._messages import listed, quoted
from crcmodels.data.labels import comparable
from crcmodels.numerics.types import Floats, Ints

# Months, leap years and rounded decimals differ in length by less than this ratio.
_EVEN = 1.45
# Weekends and holidays close a market for up to this many days between two trading days.
_LONG_WEEKEND = 5
_IF_MEANT = "If these steps are meant, make it an ordered Categorical."


def uneven(levels: pd.Index, name: str) -> str:
    """Describe the steps between sorted periods, unless some reading of them makes them even."""
    readings = list(_readings(levels)) if len(levels) > 2 else []
    if not readings or any(_is_even(steps, unit) for steps, unit in readings):
        return ""
    steps, unit = min(readings, key=lambda reading: np.ptp(reading[0]) / np.median(reading[0]))
    sizes, first, counts = np.unique(steps.round(6), return_index=True, return_counts=True)
    shown = np.argsort(-counts, kind="stable")[:3].tolist()
    shown += [] if len(sizes) - 1 in shown else [len(sizes) - 1]
    found = "; ".join(
        f"{sizes[j]:,.10g}{unit} ({counts[j]:,} of them, as from {_shown(levels[first[j]])} to "
        f"{_shown(levels[first[j] + 1])})"
        for j in shown
    )
    if _month_first(levels):
        remedy = (
            "These look like a month followed by a year, which does not sort in time. Convert "
            "them with pd.to_datetime(column.astype(str).str.zfill(6), format='%m%Y')."
        )
    else:
        remedy = (
            "If periods are absent, append a row for each that holds only the period, which makes "
            f"it a gap. If these are codes, turn them into dates or a count of periods. {_IF_MEANT}"
        )
    return (
        f"The periods in {name!r} are not evenly spaced, but lag, lead and diff count each step "
        f"as one period. The steps are {found}. {remedy}"
    )


def skipped(levels: pd.Index, declared: pd.Index, name: str) -> str:
    """Describe the declared periods, between the first and last in use, that no row has."""
    at = declared.get_indexer(levels)
    if not len(at) or not len(absent := declared[at[0] : at[-1]].difference(levels, sort=False)):
        return ""
    return (
        f"No row has {name} {listed(absent, most=4)}, so lag, lead and diff step across as if it "
        "were not a period. To make it a gap, append a row that holds only the period. If the "
        "step is meant, remove the category, as with .cat.remove_unused_categories()."
    )


def staggered(moves: Ints, levels: pd.Index, name: str) -> str:
    """Describe units that mostly skip periods. `moves` lead from each row to its unit's next."""
    counts = np.bincount(moves, minlength=2)
    if (usual := int(counts.argmax())) < 2:
        return ""
    return (
        f"A unit's rows are most often {usual} periods of {name!r} apart ({counts[usual]:,} of "
        f"{len(moves):,} steps), as when firms end their years in different months. The periods "
        f"are those of all units together ({', '.join(map(_shown, levels[:4]))}, …), so "
        f"lag(x, {usual}) is the unit's previous row there and lag(x) is missing. Pass as time= a "
        "period that all units share, such as the fiscal year."
    )


def _is_even(steps: Floats, unit: str) -> bool:
    if unit == " weekday(s)":
        return bool(np.median(steps) == 1 and steps.max() <= _LONG_WEEKEND - 2)
    return bool(0 < steps.max() <= _EVEN * steps.min())


def _readings(levels: pd.Index) -> Iterator[tuple[Floats, str]]:
    """Yield the steps, and their unit, for each way in which the periods can be read."""
    levels = comparable(levels)
    if isinstance(levels, pd.PeriodIndex):
        yield np.diff(levels.asi8).astype(float), ""
        if levels.freqstr == "D":
            yield from _dates(levels.to_timestamp())
    elif isinstance(levels, pd.DatetimeIndex):
        yield from _dates(levels)
    elif isinstance(levels, pd.TimedeltaIndex):
        yield np.diff(levels / pd.Timedelta(days=1)), " day(s)"
    elif levels.inferred_type in ("integer", "floating", "mixed-integer-float", "decimal"):
        yield from _numbers(levels.to_numpy(dtype=object))
    elif levels.inferred_type == "string":
        yield from _text(levels.tolist())


def _dates(dates: pd.DatetimeIndex) -> Iterator[tuple[Floats, str]]:
    days = np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))
    months = np.diff(dates.year * 12 + dates.month).astype(float)
    if months.min() > 0:
        yield months, " month(s)"
    yield days, " day(s)"
    # Another working week, such as Sunday to Thursday, must show itself over several weeks.
    working = np.isin(np.arange(7), dates.day_of_week)
    if not working[5:].any():
        working[:5] = True
    elif not (working.sum() in (5, 6) and days.sum() >= 14):
        return
    if days.min() > 0.9:
        plain = dates.tz_localize(None).to_numpy().astype("M8[D]")
        yield np.busday_count(plain[:-1], plain[1:], working.tolist()).astype(float), " weekday(s)"


def _numbers(exact: np.ndarray) -> Iterator[tuple[Floats, str]]:
    """Read numbers as they stand, and as codes such as 20014, 200112, 2001.4 and 20011231."""
    values = exact.astype(float)
    if not np.isfinite(values).all():
        return
    yield np.diff(exact).astype(float), ""
    for scale in (1, 10, 100):
        codes = np.round(values * scale)
        if np.abs(codes - values * scale).max() < 0.02:
            if codes.min() >= 1e7 and codes.max() < 3e7:
                yield from _days([f"{code:.0f}" for code in codes])
            for base in (10, 100):
                yield from _within_years(*np.divmod(codes, base))


def _within_years(years: Floats, parts: Floats) -> Iterator[tuple[Floats, str]]:
    if years.min() >= 1000 and years.max() < 3000 and parts.min() >= 1:
        for count, unit in ((2, "half-year"), (4, "quarter"), (12, "month"), (53, "week")):
            if parts.max() <= count:
                steps = np.diff(years * count + parts)
                if unit == "week":  # Most years have no week 53.
                    steps -= (np.diff(years) > 0) & (parts[:-1] < count)
                yield steps, f" {unit}(s)"
                if count == 12:
                    return


def _days(texts: list[str]) -> Iterator[tuple[Floats, str]]:
    dates = pd.to_datetime(texts, format="%Y%m%d", errors="coerce")
    if not dates.hasnans:
        yield from _dates(dates)


def _text(labels: list[str]) -> Iterator[tuple[Floats, str]]:
    """Read text of one pattern, such as "wave 3", "2001Q4", "2001-02" or "2001-12-31"."""
    fields = np.array([[int(n) for n in re.findall(r"\d+", label)] for label in labels], object)
    changing = [field for field in fields.T if len(set(field)) > 1]
    if len(set(changing[0])) == len(labels) and (len(changing) == 1 or fields.shape[1] == 2):
        yield from _numbers(changing[0])
    if fields.shape[1] == 2:
        yield from _within_years(*fields.T.astype(float))
    elif fields.shape[1] > 2 and len({tuple(row[:3]) for row in fields}) == len(labels):
        days = list(_days([f"{y:04}{m:02}{d:02}" for y, m, d in fields[:, :3]]))
        # What is not year, month and day is shown as it sorts.
        yield from days or [(np.diff(fields[:, :3] @ [10_000, 100, 1]).astype(float), "")]


def _month_first(levels: pd.Index) -> bool:
    if levels.dtype.kind not in "iuf":
        return False
    months, years = np.divmod(levels.to_numpy(dtype=float), 10_000)
    return bool(((months >= 1) & (months <= 12) & (years >= 1800) & (years < 2200)).all())


def _shown(period: object) -> str:
    return quoted(period).removesuffix(" 00:00:00")
