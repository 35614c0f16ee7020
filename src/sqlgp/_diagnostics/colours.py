"""From the values on a map to their colours."""

from typing import Any

import numpy as np
from matplotlib.collections import Collection
from matplotlib.colors import LogNorm
from matplotlib.image import AxesImage

from sqlgp._runtime.types import Floats


class _LogFromZero(LogNorm):
    """Puts zeros and negative values under the scale, where matplotlib takes them for missing."""

    def __call__(self, value: Any, clip: bool | None = None) -> Any:
        under = np.ma.filled(np.ma.asarray(value) <= 0, False)
        scaled = np.ma.array(super().__call__(value, clip), copy=True)
        scaled[under] = -1
        return scaled[()]


def _values(artist: Collection | AxesImage) -> Floats:
    values: Floats = np.ma.compressed(np.ma.masked_invalid(np.ma.array(artist.get_array())))
    return values


def paint(artist: Collection | AxesImage, style: dict[str, Any], shown: Floats | None) -> None:
    """Apply a style. Limits that it leaves open are those of the values `shown`, or else of all."""
    style, values = dict(style), _values(artist)
    shown = values if shown is None or not len(shown) else shown
    limits, norm = [style.pop(end, None) for end in ("vmin", "vmax")], style.pop("norm", None)
    artist.set_norm(norm)
    artist.set(**style)
    artist.set_clim(*limits)
    if isinstance(artist.norm, LogNorm):
        _scale_by_logarithm(artist.norm, shown)
        if (values <= 0).any():
            artist.set_norm(_LogFromZero(*artist.get_clim(), clip=artist.norm.clip))
    elif len(shown):
        artist.norm.autoscale_None(shown)
    if isinstance(artist, Collection) and not artist.get_cmap().get_bad()[3]:
        artist.set_cmap(artist.get_cmap().with_extremes(bad="0.8"))


def _scale_by_logarithm(norm: LogNorm, values: Floats) -> None:
    """Set the limits that are open. With fewer than two positive values, they span a decade."""
    low, high = norm.vmin, norm.vmax
    if any(limit is not None and limit <= 0 for limit in (low, high)):
        raise ValueError(
            f"A log scale needs positive limits, not vmin={low} and vmax={high}. Leave them out: "
            "values of 0 or less get the colour below the scale."
        )
    positive = values[values > 0]
    if high is None:
        high = positive.max(initial=0)
        high = high if high > (low or 0) else 10 * (low or 0.1)
    if low is None:
        low = positive.min(initial=high)
        low = low if low < high else high / 10
    norm.vmin, norm.vmax = low, high


def overflow(artist: Collection | AxesImage, shown: Floats | None) -> str:
    """The ends of the colour bar that some values lie beyond."""
    values, (low, high) = _values(artist) if shown is None else shown, artist.get_clim()
    under, over = (
        low is not None and (values < low).any(),
        high is not None and (values > high).any(),
    )
    return ("neither", "min", "max", "both")[int(under) + 2 * int(over)]
