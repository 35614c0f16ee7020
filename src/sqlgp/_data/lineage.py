"""What the expressions behind Dask frames show about their rows. Needs Dask.

Dask's own "co-aligned" says only that partitions correspond. Its optimiser may still read or
shuffle a frame once for each column, with the rows in another order each time. These classes are
not public; without them nothing is shown, and the slower pairing by position takes over.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import dask.dataframe as dd

_KEEP_LABELS = {
    *("Elemwise", "UFuncElemwise", "Filter", "Query", "DropnaFrame", "DropnaSeries", "Sample"),
    *("Repartition", "Shuffle", "SortValues"),
}
_REORDER = {
    *("ShuffleBase", "BaseSetIndexSortValues", "Merge", "JoinRecursive", "MaybeAlignPartitions"),
    *("GroupByApply", "DropDuplicates", "Sample"),
}
_CHANGE_LABELS = {"ResetIndex", "AssignIndex", "RenameSeries", "ToFrameIndex", "ToSeriesIndex"}


def _kinds(expr: Any) -> set[str]:
    return {kind.__name__ for kind in type(expr).__mro__}


def _inputs(expr: Any) -> list[Any]:
    """Those that have rows, unlike a mean that all partitions share."""
    shared = {"Reduction", "_DelayedExpr"}
    return [each for each in expr.dependencies() if not _kinds(each) & shared and each.ndim]


def _shared_sources(exprs: Sequence[Any], known: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The frames from which all of these follow partition by partition, the nearest first."""
    for expr in exprs:
        if expr._name not in known:
            kinds, sources = _kinds(expr), {expr._name: expr}
            is_local = kinds & {"Blockwise", "CumulativeAggregations"} and "IO" not in kinds
            if is_local and (inputs := _inputs(expr)):
                sources |= _shared_sources(inputs, known)
            known[expr._name] = sources
    first, *others = (known[expr._name] for expr in exprs)
    return {name: x for name, x in first.items() if all(name in other for other in others)}


def _readers(exprs: Sequence[Any], source: Any) -> Iterator[Any]:
    """The expressions that take the source itself, or are it."""
    stack, seen = list(exprs), set()
    while stack:
        if (expr := stack.pop())._name not in seen:
            seen.add(expr._name)
            inputs = [] if expr._name == source._name else expr.dependencies()
            others = [each for each in inputs if each._name != source._name]
            stack.extend(others)
            if expr._name == source._name or len(others) < len(inputs):
                yield expr


def _same(partition: Any) -> Any:
    return partition


def _pinned(frame: Any) -> Any:
    """The optimiser moves nothing across a function that it does not know."""
    return frame.map_partitions(_same, meta=frame._meta, enforce_metadata=False)


def anchor_of(frame: Any) -> Any:
    """If the frame was shuffled, all the columns of that shuffle, or else None.

    While a graph needs these, Dask does not shuffle again for each choice of columns.
    """
    if not any(_kinds(expr) & _REORDER for expr in frame.expr.walk()):
        return None
    *_, source = _shared_sources([frame.expr], {}).values()
    return _pinned(dd.dask_expr.new_collection(source))


def from_one_frame(frames: Sequence[Any]) -> list[Any] | None:
    """The same frames, made from one evaluation of each partition of a common source, if any."""
    exprs = [frame.expr for frame in frames]
    if (source := next(iter(_shared_sources(exprs, {}).values()), None)) is None:
        return None
    collection = dd.dask_expr.new_collection
    whole, readers = collection(source), list(_readers(exprs, source))
    if whole.ndim == 2 and all("Projection" in _kinds(x) and x is not source for x in readers):
        used = {column for reader in readers for column in reader.columns}
        whole = whole[[column for column in whole.columns if column in used]]
    pinned = _pinned(whole)
    return [collection(expr.substitute(source, pinned.expr)) for expr in exprs]


def _label_source(expr: Any) -> Any:
    """The expression that gave the rows the index that they have."""
    while (kinds := _kinds(expr)) & _KEEP_LABELS and not kinds & _CHANGE_LABELS:
        if "ignore_index" in expr._parameters and expr.operand("ignore_index"):
            break
        inputs = _inputs(expr)
        if len(inputs) > 1 and not kinds & {"Filter", "Assign"}:
            inputs = list(_shared_sources(inputs, {}).values())
        if not inputs:
            break
        expr = inputs[0]
    return expr


def share_labels(frames: Sequence[Any], are_shuffled: bool) -> bool:
    """Whether an entry of the index stands for the same row in all, rather than for a position."""
    names = {tuple(frame._meta.index.names) for frame in frames}
    if len(names) == 1 and None not in next(iter(names)):
        return True
    sources = [_label_source(frame.expr) for frame in frames]
    if len({source._name for source in sources}) == 1:
        # A merge numbers its rows afresh each time that it is computed.
        return "IO" in _kinds(sources[0])
    return not are_shuffled and all("FromPandas" in _kinds(source) for source in sources)
