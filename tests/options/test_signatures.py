"""What help, editors and type checkers see of the public names."""

import ast
import inspect
import pydoc

import pytest

import tilestream as ts
from tests.scenes import speckle
from tilestream.engine.resources import Running
from tilestream.evaluation.comparing import EvaluateOptions
from tilestream.options import keywords
from tilestream.pipeline.options import RunOptions
from tilestream.reading.options import BandChoice, Reading
from tilestream.steps import STEPS


def test_every_step_and_other_public_name_is_imported_for_type_checkers():
    tree = ast.parse(inspect.getsource(ts))
    (block,) = (one for one in tree.body if isinstance(one, ast.If) and ast.unparse(one.test) == "TYPE_CHECKING")
    imported = {name.asname: line.module for line in block.body for name in line.names}
    assert imported == {name: getattr(ts, name).__module__ for name in ts.__all__}
    assert {kind.title() for kind in STEPS} <= imported.keys()


@pytest.mark.parametrize(
    ("typed", "declared"),
    [
        (keywords.ReadingKeywords, [Reading]),
        (keywords.RunningKeywords, [Running]),
        (keywords.RunKeywords, [RunOptions, BandChoice]),
        (keywords.EvaluateKeywords, [EvaluateOptions]),
    ],
)
def test_type_checkers_know_every_option(typed, declared):
    assert typed.__optional_keys__ == {key for one in declared for key in one.model_fields}


@pytest.mark.parametrize("kind", STEPS)
def test_a_steps_help_is_short_and_names_its_parameters(kind):
    step = getattr(ts, kind.title())
    assert set(inspect.signature(step).parameters) == set(step.model_fields)
    assert len(pydoc.render_doc(step).splitlines()) < 35 + len(step.model_fields)


def test_reprs_are_short():
    step = ts.Threshold(classes=2)
    assert repr(ts.Pipeline([step, ts.Coast()])) == "Pipeline([Threshold(classes=2), Coast()])"
    assert len(repr(step.fit(speckle()))) < 100
