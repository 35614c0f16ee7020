"""A program written against a release keeps working: its names and arguments are all still there.

Each file in tests/released lists one release's interface, and never changes. To add one:
python -m tests.product.test_released
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest

import sqlgp

RELEASED = Path(__file__).parents[1] / "released"
MODULES = "sqlgp", "sqlgp.dask", "sqlgp.diagnostics", "sqlgp.plot", "sqlgp.reference"


def arguments(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Warning)):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]


def interface():
    """The arguments of every public name, as [name, kind, default]."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = thing
            if inspect.isclass(thing) and not issubclass(thing, Warning):
                fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
                for member in [*dir(thing), *(field.name for field in fields)]:
                    found[f"{module.__name__}.{name}.{member}"] = getattr(thing, member, None)
    table = sqlgp.Summary([0, 1, 2], [1, 3, 2], [5, 9, 7])
    found |= {f"sqlgp.SummaryGP.{name}": None for name in vars(sqlgp.SummaryGP().fit(table))}
    return {name: arguments(found[name]) for name in sorted(found) if "._" not in name}


def accepts(now, then):
    """Whether every call that was valid then is valid now, with the same defaults."""
    required = {name for name, _, default in then if default is None}
    now = [[name, kind, None if name in required else default] for name, kind, default in now]
    by_position = [argument for argument in then if argument[1].startswith("POSITIONAL")]
    added = [argument for argument in now if argument not in then]
    return (
        now[: len(by_position)] == by_position
        and all(argument in now for argument in then)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_released_names_take_the_same_arguments(release):
    now, then = interface(), json.loads(release.read_text())
    assert "sqlgp.SummaryGP.predict" in then
    assert not then.keys() - now.keys()
    assert not [name for name in then if not accepts(now[name], then[name])]


def test_a_changed_signature_would_be_caught():
    then = arguments(lambda a, b=1, *, c=2: 0)
    assert accepts(arguments(lambda a, b=1, d=0, *, e=0, c=2: 0), then)
    assert accepts(arguments(lambda a=None, b=1, *, c=2: 0), then)
    for changed in (
        lambda b=1, a=0, *, c=2: 0,
        lambda a, *, b=1, c=2: 0,
        lambda a, b=1, *, c=3: 0,
        lambda a, b=1: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert not accepts(arguments(changed), then)


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items()]
    with open(RELEASED / f"{sqlgp.__version__}.json", "x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
