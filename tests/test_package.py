import inspect
import subprocess
import sys

import pytest

import ovsmc


@pytest.mark.parametrize(
    "imports", ["ovsmc.models, tensorflow_probability", "tensorflow_probability, keras, ovsmc"]
)
@pytest.mark.slow
def test_either_import_order_works(imports):
    code = (
        f"import {imports}; print(round(ovsmc.models.StochasticVolatility().params()['alpha'], 3))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "0.9\n"


def test_every_public_name_has_a_docstring():
    modules = ovsmc, ovsmc.models, ovsmc.proposals, ovsmc.data
    things = {name: getattr(module, name) for module in modules for name in module.__all__}
    for name, cls in list(things.items()):
        if inspect.isclass(cls):
            members = inspect.getmembers(cls, inspect.isfunction)
            things |= {f"{name}.{key}": member for key, member in members if key[0] != "_"}
    assert [name for name, thing in things.items() if not inspect.getdoc(thing)] == []
