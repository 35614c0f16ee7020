"""A report on how this installation runs."""

import importlib.metadata

import numpy as np
import scipy

from sqlgp._core import kernels
from sqlgp._runtime.blas import blas_libraries
from sqlgp._runtime.threads import thread_count


def version() -> str:
    try:
        return importlib.metadata.version("sqlgp")
    except importlib.metadata.PackageNotFoundError:
        return "0+uninstalled"


def show_config() -> None:
    """Print the version, the vector instruction set in use, the BLAS and the threads.

    Set the environment variable ``SQLGP_SIMD`` to ``baseline``, ``avx2`` or ``avx512`` before
    importing sqlgp to force an instruction set.
    """
    blas = [
        f"{library.internal_api} {library.version} with {library.num_threads} threads"
        for library in blas_libraries()
    ]
    print(f"sqlgp {version()} (numpy {np.__version__}, scipy {scipy.__version__})")
    print(f"instruction set: {kernels.selected()}")
    print(f"BLAS: {'; '.join(blas) or 'not identified'}")
    print(f"threads: {thread_count()}")
