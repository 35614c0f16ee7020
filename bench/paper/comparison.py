"""How a measured figure is set beside the published one."""

from collections.abc import Sequence

import numpy as np

WORSE = "Bold: worse than the paper by more than two of its standard deviations."


def beside(errors: Sequence[float], published: tuple[float, float], digits: int) -> str:
    """Format "mean ± std (published mean ± std)", in bold where ours is clearly worse."""
    theirs, their_std = published
    ours = "none"
    if errors:
        mean = round(float(np.mean(errors)), digits)
        ours = f"{mean:.{digits}f}"
        if len(errors) > 1:
            ours += f" ± {np.std(errors, ddof=1):.{digits}f}"
        if mean > round(theirs + 2 * their_std, digits):
            ours = f"**{ours}**"
    return f"{ours} ({theirs:.{digits}f} ± {their_std:.{digits}f})"
