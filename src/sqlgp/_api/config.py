"""A report on how this installation runs."""

import numpy as np

from sqlgp._core import kernels
from sqlgp._runtime.blas import blas_libraries, load_blas
from sqlgp._runtime.lazy import imported
from sqlgp._runtime.threads import thread_count


def version() -> str:
    metadata = imported("importlib.metadata")
    try:
        return metadata.version("sqlgp")
    except metadata.PackageNotFoundError:
        return "0+uninstalled"


def show_config() -> None:
    """Print the version, the vector instruction set in use, the BLAS and the threads.

    Set the environment variable ``SQLGP_SIMD`` to ``baseline``, ``avx2`` or ``avx512`` before
    importing sqlgp to force an instruction set.
    """
    load_blas()
    blas = [
        f"{library.internal_api} {library.version} with {library.num_threads} threads"
        for library in blas_libraries()
    ]
    print(f"sqlgp {version()} (numpy {np.__version__}, scipy {imported('scipy').__version__})")
    print(f"instruction set: {kernels.selected()}")
    print(f"BLAS: {'; '.join(blas) or 'not identified'}")
    print(f"threads: {thread_count()}")
