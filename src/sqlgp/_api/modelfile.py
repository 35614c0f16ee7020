"""The model file; docs/production.md gives its layout.

It holds a model's statistical content, in the order of the summary's rows, and nothing that
depends on how a solver arranges its work. Loading factors the covariance again.
"""

import dataclasses
import hashlib
import json
import math
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._api import config
from sqlgp._api.arguments import check_arguments, checked_threads
from sqlgp._data import checks
from sqlgp._data.summary import Provenance, Summary, with_provenance
from sqlgp._fitting import make_model
from sqlgp._likelihoods import Family, Sites
from sqlgp._model import Groups, Mean, Model, Problem, Settings
from sqlgp._parameters import Values
from sqlgp._runtime.files import FilePath, write_atomically
from sqlgp._runtime.threads import limit_threads
from sqlgp._runtime.types import Floats, Integers
from sqlgp._runtime.warnings import SqlgpWarning, warn
from sqlgp._solvers import SOLVERS

FORMAT = 2
_MAGIC = b"\x89SQLGP\r\n"  # as in PNG, a transfer in text mode does not leave it intact
_PREFIX = struct.Struct("<8sQQQ")  # magic, format, bytes of the header, bytes of the table
_DIGEST_SIZE = hashlib.sha256().digest_size
_ARGUMENTS = (
    *("kernel", "family", "method", "amplitude", "length_scale", "nugget", "dispersion"),
    *("prior_mean", "anisotropic", "metric", "solver", "n_neighbors", "n_threads", "verbose"),
)
_LABEL_DTYPE = re.compile(r"bool|u?int\d+|float(16|32|64)|(datetime|timedelta)64\[\w+\]")


def write_model(path: FilePath, model: Model, n_threads: int | None, verbose: bool) -> None:
    summary, provenance = model.summary, model.summary._provenance
    arguments = {name: model.settings.arguments[name] for name in _ARGUMENTS}
    arguments.update(n_threads=checked_threads(n_threads), verbose=bool(verbose))
    if isinstance(arguments["family"], Family):
        arguments["family"] = None
    header = {
        "written_by": f"sqlgp {config.version()}",
        "arguments": arguments,
        "summary": {
            "rows": len(summary),
            "axes": summary.locations.shape[1],
            "has_variance": summary.variance is not None,
            "cell_size": summary.cell_size,
            "names": provenance.names,
            "labels": _encode_labels(provenance.labels),
            "statistic": provenance.statistic,
            "complete": provenance.has_all_rows,
        },
        "fitted": {
            **model.values,
            "prior_mean": model.prior_mean,
            "level": model.mean.level,
            "level_variance": model.mean.variance,
            "early": model.settings.is_early,
            "solver": model.solver_name,
            "converged": bool(model.converged),
        },
    }
    variance = [] if summary.variance is None else [summary.variance]
    sites = _by_row(model.groups, model.sites)
    columns = [
        *summary.locations.T,
        summary.values,
        summary.count,
        *variance,
        *sites,
        model.groups.of_row,
    ]
    text = json.dumps(header, default=_plain_numbers, allow_nan=False).encode("ascii")
    text += b" " * (-len(text) % 8)  # aligns the table
    table = np.array(columns, dtype="<f8").tobytes()
    parts = [_PREFIX.pack(_MAGIC, FORMAT, len(text), len(table)), text, table]
    write_atomically(path, [*parts, _digest(*parts)])


def read_model(path: FilePath, family: Family | None, allow_large: bool) -> Model:
    if family is not None and not isinstance(family, Family):
        raise TypeError(f"family must be a sqlgp.Family or None, not {family!r}.")
    version, text, table = _read_parts(path)
    invalid = f"Cannot load {path}: its contents are not a valid model"
    with _blaming(invalid):
        header = json.loads(text)
        arguments = {name: header["arguments"][name] for name in _ARGUMENTS}
        summary, saved = _decode_table(header["summary"], table, 2 if version == 1 else 4)
        if version == 1:
            header["fitted"], saved = _from_format_1(header["fitted"], saved)
        saved_sites, sites = saved[:3], _decode_groups(saved[3])
    if arguments["family"] is None and family is None:
        raise ValueError(
            f"Cannot load {path}: it was fitted with a custom Family, and a model file holds no "
            "code. Pass the same one again: load(path, family=...)."
        )
    if family is not None:
        if arguments["family"] is not None:
            raise ValueError(
                f"Cannot load {path}: it was fitted with family={arguments['family']!r}, so load "
                "takes no family."
            )
        arguments["family"] = family
    with _blaming(invalid):
        fitted = header["fitted"]
        # What "auto" and None resolve to may change between releases; the saved answers stand.
        settings = dataclasses.replace(
            check_arguments(arguments, summary.locations.shape[1]),
            solver=checks.choice(fitted["solver"], "solver", SOLVERS),
            is_early=_flag(fitted, "early"),
        )
        mean = Mean(*(checks.real(fitted[name], name) for name in ("level", "level_variance")))
        if mean.variance < 0:
            raise ValueError("level_variance cannot be negative.")
        if not mean.variance:
            held = checks.real(fitted["prior_mean"], "prior_mean")
            settings = dataclasses.replace(settings, prior_mean=held)
        values = _decode_values(fitted, settings, summary.locations.shape[1])
        converged = _flag(fitted, "converged")
        _flag(arguments, "verbose")

    other_family = f"Cannot load {path}: family is not the one that the model was fitted with"
    if family is not None:
        with _blaming(other_family):
            settings.family.check(summary.values, summary.count == 0, "values")
    with _blaming(invalid):
        problem = Problem(summary, settings, sites=sites).with_mean(mean)
    if family is not None:
        with _blaming(other_family):
            _require_same_sites(_by_row(problem.groups, problem.likelihood.plug_in)[:2], saved[:2])
    if not allow_large and (work := problem.heavy_work()):
        raise ValueError(
            f"Loading {path} {work}, which can take gigabytes and minutes. If you expect that, "
            "pass allow_large=True."
        )
    with _blaming(invalid), limit_threads(checked_threads(arguments["n_threads"])):
        model = make_model(problem, _by_group(problem.groups, saved_sites), values, converged)
        if not model.is_finite():
            raise ValueError("Its predictions are not finite.")
    return model


def _from_format_1(fitted: dict[str, Any], sites: Floats) -> tuple[dict[str, Any], Floats]:
    """Those models held their level, had no outlying effects, and pooled no rows at points."""
    added = {"level": fitted["prior_mean"], "level_variance": 0, "early": True}
    return fitted | added, np.vstack([sites, 0 * sites[1], np.arange(sites.shape[1])])


def _decode_groups(column: Floats) -> Integers:
    if not np.isin(column, np.arange(len(column))).all():
        raise ValueError("A row's group is not a whole number under the number of rows.")
    return np.unique(column, return_inverse=True)[1]


def _digest(*parts: bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()


def _read_parts(path: FilePath) -> tuple[int, bytes, bytes]:
    """The format, the header and the table. No more is read, or allocated, than the file holds."""
    with open(os.fspath(path), "rb") as file:
        size, prefix = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
        magic, version, n_text, n_table = _PREFIX.unpack(prefix.ljust(_PREFIX.size, b"\0"))
        claimed = _PREFIX.size + n_text + n_table + _DIGEST_SIZE
        if not _MAGIC.startswith(magic[: len(prefix)]):
            fault = "it is not a model file written by SummaryGP.save"
        elif len(prefix) < _PREFIX.size:
            fault = f"it is cut short, at {len(prefix)} bytes. Copy or save it again"
        elif version > FORMAT:
            fault = (
                f"it has the newer format {version}, and this release reads up to {FORMAT}. Upgrade"
            )
        elif size != claimed:
            cause = "cut short or damaged" if size < claimed else "damaged"
            fault = f"it is {cause}: it claims {claimed:,} bytes and has {size:,}. Copy it again"
        else:
            text, table = file.read(n_text), file.read(n_table)
            if version and file.read(_DIGEST_SIZE) == _digest(prefix, text, table):
                return version, text, table
            fault = "it is damaged or was altered, as its checksum does not match. Copy it again"
    raise ValueError(f"Cannot load {path}: {fault}.")


@contextmanager
def _blaming(cause: str) -> Iterator[None]:
    """A right checksum does not make the contents right, so they pass the checks of a fit."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except KeyError as error:
        raise ValueError(f"{cause}. The entry {error} is missing.") from error
    except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{cause}. {error}") from error


def _plain_numbers(value: object) -> Any:
    """Numpy's scalars, and array-likes, as Python's numbers and lists."""
    array = np.asarray(value)
    return (array if array.dtype.kind in "biu" else array.astype(np.float64)).tolist()


def _flag(entries: dict[str, Any], name: str) -> bool:
    if not isinstance(entries[name], bool):
        raise ValueError(f"{name} must be true or false.")
    return entries[name]


def _decode_values(fitted: dict[str, Any], settings: Settings, dim: int) -> Values:
    def number(value: object, zero_allowed: bool = False) -> float:
        if (checked := checks.real(value, "A hyperparameter")) < 0 or not (checked or zero_allowed):
            raise ValueError("The hyperparameters must be positive.")
        return checked

    lengths = np.array([number(length) for length in fitted["length_scale"]])
    if len(lengths) != (dim if settings.anisotropic or settings.is_rotated else 1):
        raise ValueError("The number of length scales does not fit the arguments.")
    return {
        "amplitude": number(fitted["amplitude"]),
        "length_scale": lengths,
        "nugget": number(fitted["nugget"], zero_allowed=True),
        "dispersion": number(fitted["dispersion"]),
    } | ({"angle": number(fitted["angle"], zero_allowed=True)} if settings.is_rotated else {})


def _decode_table(entries: dict[str, Any], table: bytes, n_fitted: int) -> tuple[Summary, Floats]:
    """The summary, and the columns that the fit added."""
    m, dim = (checks.positive_integer(entries[name], name) for name in ("rows", "axes"))
    has_variance = _flag(entries, "has_variance")
    if 8 * m * (dim + 2 + has_variance + n_fitted) != len(table):
        raise ValueError(f"It claims {m:,} rows of {dim:,} axes in {len(table):,} bytes.")
    columns = np.frombuffer(table, dtype="<f8").reshape(-1, m)
    variance = columns[dim + 2] if has_variance else None
    values, count = columns[dim : dim + 2]
    summary = Summary(columns[:dim].T, values, count, variance, entries["cell_size"])
    names = entries["names"]
    if names is not None and [type(name) for name in names] != [str] * dim:
        raise ValueError("names must be one text for each axis.")
    provenance = Provenance(
        names=None if names is None else tuple(names),
        labels=_decode_labels(entries["labels"], m),
        statistic=checks.choice(entries["statistic"], "statistic", ("mean", "median")),
        has_all_rows=_flag(entries, "complete"),
    )
    return with_provenance(summary, provenance), columns[-n_fitted:]


def _label(item: object) -> Any:
    """A label made of what JSON holds exactly; JSON's lists stand for tuples."""
    if isinstance(item, np.bool_ | np.number) and not isinstance(item, np.timedelta64):
        item = item.item()
    if isinstance(item, tuple | list):
        return tuple(map(_label, item))
    if isinstance(item, str | int) or (isinstance(item, float) and math.isfinite(item)):
        return item
    raise TypeError(f"The label {item!r} is not text, a finite number or a tuple of those.")


def _encode_labels(labels: NDArray[Any] | None) -> dict[str, Any] | None:
    if labels is None:
        return None
    dtype = labels.dtype.name if _LABEL_DTYPE.fullmatch(labels.dtype.name) else None
    items = labels.astype(np.int64) if labels.dtype.kind in "Mm" else labels
    try:
        return {"dtype": dtype, "values": [_label(item) for item in items.tolist()]}
    except TypeError as error:
        warn(
            f"{error} The model is saved without its labels: it predicts the same, but its "
            "summary_ cannot be merged by label. To keep them, pass groups as text.",
            SqlgpWarning,
        )
        return None


def _decode_labels(entry: dict[str, Any] | None, m: int) -> NDArray[Any] | None:
    if entry is None:
        return None
    dtype, items = entry["dtype"], entry["values"]
    if len(items) != m or not (dtype is None or _LABEL_DTYPE.fullmatch(dtype)):
        raise ValueError("labels must be one for each row, of a plain dtype.")
    return np.fromiter(map(_label, items), dtype=dtype or object, count=m)


def _by_row(groups: Groups, sites: Sites) -> Floats:
    """s, v and the outlying variance of each row's group, as rows; NaN where it has no data."""
    outlying = np.zeros(len(sites.s)) if sites.outlying is None else sites.outlying
    unfitted = np.full((3, len(groups.empty)), np.nan)
    return np.hstack([[sites.s, sites.v, outlying], unfitted])[:, groups.of_row]


def _by_group(groups: Groups, by_row: Floats) -> Sites:
    of_row, m = groups.of_row, len(groups.places)
    fitted = of_row < m
    sites = np.empty((3, m))
    sites[:, of_row[fitted]] = by_row[:, fitted]
    if not (np.isfinite(sites).all() and (sites[1:] >= 0).all()):
        raise ValueError("A site is not finite, or has a negative variance.")
    if not np.array_equal(sites[:, of_row[fitted]], by_row[:, fitted]):
        raise ValueError("Rows of one group have different sites.")
    return Sites(sites[0], sites[1], sites[2] if sites[2].any() else None)


def _require_same_sites(given: Floats, saved: Floats) -> None:
    """The tolerance allows for another machine's maths library, and no more."""
    slack = 1e-12 * np.abs(np.nan_to_num(given[0])).max(), 0
    for name, ours, theirs, atol in zip(("link", "variance"), given, saved, slack, strict=True):
        same = np.isclose(ours, theirs, rtol=1e-9, atol=atol, equal_nan=True)
        if not same.all():
            raise ValueError(f"Its {name} gives another result in row {np.argmin(same)}.")
