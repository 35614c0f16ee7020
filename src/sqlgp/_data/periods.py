"""Reading periods: numbers as they are, and dates as days."""

import datetime
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks, frames
from sqlgp._runtime.types import Floats, Integers

_DAY, _EPOCH = np.timedelta64(1, "D"), np.datetime64(0, "D")
_MOST_DAYS = 1e7  # of a date from 1970, whose milliseconds a float can then tell apart
_LONG_UNITS = {
    "Y": 365.25,
    "M": 30.4,
    "W": 7.0,
    "D": 1.0,
    "h": 1 / 24,
    "m": 1 / 1440,
    "s": 1 / 86400,
}
_DURATIONS = "period holds durations. Add them to a date, or divide them by a unit."


class Periods(NamedTuple):
    """A time for each row, or one for all."""

    time: Floats
    are_dates: bool

    def take(self, rows: Any) -> "Periods":
        return Periods(self.time[rows], self.are_dates)

    def shown(self) -> NDArray[Any]:
        """As numbers, or as dates."""
        if not self.are_dates:
            return self.time
        return np.round(self.time * 86_400_000).astype(np.int64).astype("datetime64[ms]")

    def titles(self) -> list[str]:
        if self.are_dates:
            return [str(text) for text in np.datetime_as_string(self.shown(), unit="auto")]
        return [f"{time:.12g}" for time in self.time]

    @property
    def kind(self) -> str:
        return "dates" if self.are_dates else "numbers"


def _moment(item: Any) -> Any:
    """A pandas period is its start, and a time with a zone is in UTC."""
    if checks.is_missing(item):
        return np.datetime64("NaT", "ms")
    item = getattr(item, "start_time", item)
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item, "ms")


def _is_date(kind: type) -> bool:
    return issubclass(kind, datetime.date | np.datetime64) or kind.__name__ == "Period"


def _entries(data: Any) -> NDArray[Any]:
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "as_py"):
        data = data.as_py()
    elif getattr(getattr(data, "type", None), "extension_name", None) == "pandas.period":
        data = data.to_pandas()  # as an array, it would be its ordinals
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(getattr(data, "dtype", None), pandas.PeriodDtype):
        return np.asarray(pandas.PeriodIndex(data).start_time)
    if isinstance(data, np.ma.MaskedArray):
        missing = np.datetime64("NaT", "D") if data.dtype.kind == "M" else None
        return np.where(np.ma.getmaskarray(data), missing, data.data)  # type: ignore[arg-type]
    return np.array(data, dtype=object) if isinstance(data, list | tuple) else frames.as_array(data)


def _of_objects(array: NDArray[Any]) -> NDArray[Any]:
    """Dates in an array of their own kind. Any other objects are left to be read as numbers."""
    items = array.ravel()
    kinds = set(map(type, items))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        row = next(at for at, item in enumerate(items) if isinstance(item, str | bytes))
        raise ValueError(
            f"period holds the text {str(items[row])!r} in row {row}. Convert it to numbers, or "
            "to dates, as with pandas.to_datetime."
        )
    if any(issubclass(kind, datetime.timedelta | np.timedelta64) for kind in kinds):
        raise ValueError(_DURATIONS)
    if not any(map(_is_date, kinds)):
        return array
    for row, item in enumerate(items):
        if not (_is_date(type(item)) or checks.is_missing(item)):
            raise ValueError(f"period holds both dates and others, as in row {row}.")
    return np.array(list(map(_moment, items)), dtype="datetime64[ms]").reshape(array.shape)


def _days(dates: NDArray[Any]) -> Floats:
    """To the millisecond. A date that those cannot hold is left as roughly its days."""
    days = (dates.astype("datetime64[ms]") - _EPOCH) / _DAY
    if unit := _LONG_UNITS.get(np.datetime_data(dates.dtype)[0]):
        roughly = np.where(np.isnat(dates), 0, dates.astype(np.int64)) * unit
        return np.where(np.abs(roughly) < _MOST_DAYS, days, roughly)
    return days


def read_periods(data: Any, n: int) -> Periods:
    """n times, which may be views of one."""
    if isinstance(data, Periods):
        array, are_dates = data
    else:
        array = _entries(frames.computed(data, "period"))
        if array.dtype.kind in "OUS":
            array = _of_objects(array)
        if array.dtype.kind == "m":
            raise ValueError(_DURATIONS)
        if are_dates := array.dtype.kind == "M":
            array = _days(array)
    is_one = np.size(array) == 1
    time = checks.vector(np.reshape(array, 1) if is_one else array, "period", 1 if is_one else n)
    checks.require_finite(time, "period")
    if are_dates:
        checks.require(np.abs(time) < _MOST_DAYS, time, "period", "no date is so many days off.")
    return Periods(np.broadcast_to(time, n) if is_one else time, bool(are_dates))


def by_period(time: Floats) -> list[tuple[float, Integers | slice]]:
    """Each distinct time, with its rows."""
    if not len(time) or not time.strides[0] or time.min() == time.max():
        return [(float(when), slice(None)) for when in time[:1]]
    order = np.argsort(time, kind="stable")
    return [
        (float(time[x[0]]), x) for x in np.split(order, np.flatnonzero(np.diff(time[order])) + 1)
    ]
