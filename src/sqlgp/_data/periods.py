"""Reading periods: numbers as they are, and dates as days."""

import datetime
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks, frames
from sqlgp._runtime.types import Floats

_DAY, _EPOCH = np.timedelta64(1, "D"), np.datetime64(0, "D")
_MOST_DAYS = 1e8  # of a date from 1970, which microseconds can then hold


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

    @property
    def kind(self) -> str:
        return "dates" if self.are_dates else "numbers"


def _moment(item: Any) -> Any:
    """A pandas period is its start, and a time with a zone is in UTC."""
    if checks.is_missing(item):
        return np.datetime64("NaT", "us")
    item = getattr(item, "start_time", item)
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item, "us")


def _is_date(item: object) -> bool:
    return isinstance(item, datetime.date | np.datetime64) or type(item).__name__ == "Period"


def _entries(data: Any) -> NDArray[Any]:
    if (pandas := sys.modules.get("pandas")) and isinstance(
        getattr(data, "dtype", None), pandas.PeriodDtype
    ):
        return np.asarray(pandas.PeriodIndex(data).start_time)
    array = (
        np.array(data, dtype=object) if isinstance(data, list | tuple) else frames.as_array(data)
    )
    if np.ma.is_masked(data):
        array = np.where(data.mask, None, array.astype(object))  # type: ignore[call-overload]
    return array


def read_periods(data: Any, n: int) -> Periods:
    """n times, which may be views of one."""
    if isinstance(data, Periods):
        array, are_dates = data
    else:
        array = _entries(frames.computed(data, "period"))
        items = array.ravel() if array.dtype.kind in "OUS" else ()
        for row, item in ((at, x) for at, x in enumerate(items) if isinstance(x, str | bytes)):
            raise ValueError(
                f"period holds the text {str(item)!r} in row {row}. Convert it to numbers, or to "
                "dates, as with pandas.to_datetime."
            )
        if any(map(_is_date, items)):
            for row in (
                at for at, x in enumerate(items) if not (_is_date(x) or checks.is_missing(x))
            ):
                raise ValueError(f"period holds both dates and others, as in row {row}.")
            array = np.array([_moment(x) for x in items], dtype="datetime64[us]").reshape(
                array.shape
            )
        if are_dates := array.dtype.kind == "M":
            array = (array.astype("datetime64[us]") - _EPOCH) / _DAY
        elif array.dtype.kind == "m":
            raise ValueError(
                "period holds durations. Add them to a date, or divide them by a unit."
            )
    is_one = np.size(array) == 1
    time = checks.vector(np.reshape(array, 1) if is_one else array, "period", 1 if is_one else n)
    checks.require_finite(time, "period")
    if are_dates:
        checks.require(np.abs(time) < _MOST_DAYS, time, "period", "no date is so many days off.")
    return Periods(np.broadcast_to(time, n) if is_one else time, bool(are_dates))
