"""Limits on size, checked before the memory is allocated."""

AUTO_EXACT_PLACES = 5_000
EXACT_PLACES = 25_000
VECCHIA_NEIGHBORS = 2_000
VECCHIA_ENTRIES = 600_000_000  # places times neighbours
JOINT_ROWS = 10_000
JOINT_PLACES = 50_000  # the places that a joint covariance under Vecchia may draw on
PERIOD_GRID = 30_000_000  # places times periods, under Vecchia
PERIOD_BYTES = 512_000_000  # of what is kept for scoring single periods, beyond the last one
SAMPLE_ENTRIES = 500_000_000  # rows times draws
# Beyond these, rebuilding a saved model costs far more than the size of its file suggests.
LOADED_PLACES = 10_000  # of an exact model, or as much work under Vecchia
LOADED_NEIGHBORS = 100
LARGEST_NUMBER = 1e100  # in size; its square and its sums must stay finite
SMALLEST_NUMBER = 1e-100  # for a count, or for the largest of the values

# The most that the leaves of the exact solver's tiles take, in bytes for each place.
MEAN_TILE_BYTES, VARIANCE_TILE_BYTES = 5_000, 21_000
SLANTED_TILES = 8  # times as much, at most, for cells under turned axes


def refuse_above(limit: int, size: int, what: str, n_bytes: int, alternative: str) -> None:
    """Raise if `size` exceeds `limit`; `what` has a place for the size."""
    if size > limit:
        raise ValueError(
            f"{what.format(f'{size:,}')} would need {n_bytes / 1e9:,.1f} GB, and the limit is "
            f"{limit:,}. {alternative}"
        )
