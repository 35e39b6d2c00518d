"""A program written against a release keeps working."""

import json

import pytest

from tests.helpers import STORED
from tests.released.samples import interface

pytestmark = pytest.mark.quick
EMPTY = "<class 'inspect._empty'>"
UNIT_FREE = ("jaxqn.minimize", "jaxqn.minimize_batch", "jaxqn.solver")  # gtol=None still meets 1e-5 where it can


def positional(parameters):
    return [parameter for parameter in parameters if parameter[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]


def widened(parameter):
    """A keyword may come to be taken by position too."""
    name, kind, default = parameter
    return [name, kind.replace("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"), default]


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_released_name_keeps_its_parameters_and_defaults(version):
    now = interface()
    for name, released in json.loads((STORED / f"interface-{version}.json").read_text()).items():
        assert name in now
        if name in UNIT_FREE:
            released = [[*entry[:2], "None"] if entry[0] == "gtol" else entry for entry in released]
        assert positional(now[name])[: len(positional(released))] == positional(released), name
        assert all(parameter in now[name] or widened(parameter) in now[name] for parameter in released), name
        assert all(new[2] != EMPTY for new in now[name] if new not in released), name


def test_the_imports_of_the_released_guide_to_adding_a_method():
    from jaxqn._settings import record
    from jaxqn.methods.dense import DenseMethod
    from jaxqn.methods.linalg import dot, norm, outer, where

    assert all(map(callable, (record, DenseMethod.learn, dot, norm, outer, where)))
