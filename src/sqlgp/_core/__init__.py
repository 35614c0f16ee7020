"""Compiled kernels: arrays in, arrays and status codes out, with the GIL released."""

import os

from sqlgp._core import kernels

_wanted = os.environ.get("SQLGP_SIMD") or kernels.available()[-1]
if _wanted not in kernels.available():
    raise ImportError(
        f"SQLGP_SIMD is {_wanted!r}, but this CPU offers {', '.join(kernels.available())}; "
        "choose one of those or unset it."
    )
kernels.select(_wanted)
