"""Results on disk, one small file a job, so that an interrupted run carries on where it stopped."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

Record = dict[str, Any]


def run(
    function: Callable[..., Record], jobs: Sequence[Record], directory: Path, label: str
) -> list[Record]:
    """Return each job merged with ``function(**job)``, computing only what `directory` lacks."""
    directory.mkdir(parents=True, exist_ok=True)
    paths = [directory / ("_".join(map(str, job.values())) + ".json") for job in jobs]
    todo = [(job, path) for job, path in zip(jobs, paths, strict=True) if not path.exists()]
    for job, path in tqdm(todo, desc=label, initial=len(jobs) - len(todo), total=len(jobs)):
        # Written under another name first, so that a half-written file never counts as a result.
        unfinished = path.with_suffix(f".{os.getpid()}.tmp")
        unfinished.write_text(json.dumps(job | function(**job)))
        unfinished.replace(path)
    return [json.loads(path.read_text()) for path in paths]


def select(records: Sequence[Record], field: str, **where: object) -> list[Any]:
    """Return `field` of the records that match `where`."""
    return [r[field] for r in records if all(r[key] == value for key, value in where.items())]
