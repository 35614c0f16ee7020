import importlib.resources
import os
import subprocess
import sys

import pytest

import sqlgp
from sqlgp._core import kernels

WARNINGS = ["BoundaryWarning", "ConvergenceWarning", "JitterWarning", "SqlgpWarning"]
ON_FIRST_USE = ["dask", "diagnostics", "plot", "reference"]


def run(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_public_names_are_the_promised_ones():
    names = {
        *WARNINGS,
        "Areas",
        "Family",
        "Summary",
        "SummaryGP",
        "load",
        "show_config",
        "summarize",
    }
    assert set(sqlgp.__all__) == names
    assert {name for name in dir(sqlgp) if name[0] != "_"} - set(ON_FIRST_USE) == names
    assert all(issubclass(getattr(sqlgp, name), sqlgp.SqlgpWarning) for name in WARNINGS)
    with pytest.raises(AttributeError, match="no attribute 'fit'"):
        sqlgp.fit  # noqa: B018


@pytest.mark.parametrize("name", ON_FIRST_USE)
def test_optional_module_is_there_on_first_use(name):
    assert sqlgp.__getattr__(name).__name__ == f"sqlgp.{name}"


def test_core_work_imports_no_extra_and_a_missing_extra_is_named():
    result = run(
        "import sys, sqlgp\n"
        "gp = sqlgp.SummaryGP()\n"
        "try: gp.predict([[0]])\n"
        "except ValueError: gp.fit([[0], [1], [2]], [1, 3, 2]).score([[0], [1]], [1, 3])\n"
        "print(*sys.modules)\n"
        "sys.modules['dask'] = None\n"
        "sqlgp.dask"
    )
    loaded = set(result.stdout.split())
    assert "sqlgp" in loaded, result.stderr
    assert not loaded & {"dask", "matplotlib", "pandas", "polars", "shapely", "sklearn", "tqdm"}
    assert not loaded & {f"sqlgp.{name}" for name in ON_FIRST_USE}
    assert "pip install 'sqlgp[dask]'" in result.stderr


def test_show_config_reports_version_instructions_blas_and_threads(capsys, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    sqlgp.show_config()
    version, instructions, blas, threads = capsys.readouterr().out.splitlines()
    assert version.startswith(f"sqlgp {sqlgp.__version__} (numpy ")
    assert instructions == f"instruction set: {kernels.selected()}"
    assert blas.startswith("BLAS: ")
    assert threads == "threads: 1"


@pytest.mark.parametrize(("wanted", "chosen"), [("baseline", 0), ("", -1)])
def test_environment_chooses_the_instruction_set(wanted, chosen):
    result = run("import sqlgp; sqlgp.show_config()", SQLGP_SIMD=wanted)
    assert f"instruction set: {kernels.available()[chosen]}\n" in result.stdout


def test_unknown_instruction_set_is_refused_with_the_choices():
    result = run("import sqlgp", SQLGP_SIMD="sse9")
    assert "ImportError: SQLGP_SIMD is 'sse9', but this CPU offers baseline" in result.stderr


def test_types_are_shipped_for_every_compiled_module():
    package = importlib.resources.files("sqlgp")
    assert (package / "py.typed").is_file()
    files = {file.name for file in (package / "_core").iterdir()}
    compiled = {name.split(".")[0] for name in files if name.endswith((".so", ".pyd"))}
    assert "kernels" in compiled
    assert {f"{name}.pyi" for name in compiled} <= files
