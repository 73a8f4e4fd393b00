import inspect
import pydoc
import re
from pathlib import Path

import jedi
import pytest

import narxsearch
from narxsearch import Model, Result, Search

METHODS = [
    getattr(kind, name)
    for kind in (Search, Result, Model)
    for name in vars(kind)
    if not name.startswith("_") and inspect.isfunction(getattr(kind, name))
]
# The version of the reader is saved with a run, and is no setting.
KEYWORDS = set(inspect.signature(Search).parameters) - {"reader_version"}


def documented(thing):
    arguments = re.search(r"^Args:\n(.*?)\n\n", inspect.getdoc(thing), re.DOTALL | re.MULTILINE)
    return set(re.findall(r"^    \**(\w+):", arguments[1] if arguments else "", re.MULTILINE))


def test_every_keyword_of_a_search_is_documented():
    assert documented(Search) >= KEYWORDS


@pytest.mark.parametrize(
    "function", [narxsearch.load, narxsearch.resume, narxsearch.export_model, *METHODS], ids=lambda f: f.__qualname__
)
def test_each_function_has_its_arguments_its_result_and_an_example(function):
    signature = inspect.signature(function)
    assert documented(function) == signature.parameters.keys() - {"self"}
    assert ("Returns:" in function.__doc__) == (signature.return_annotation is not None)
    assert ">>> " in function.__doc__


def test_help_and_an_editor_show_the_keywords():
    assert "horizon: int | None = None" in pydoc.render_doc(Search)
    project = jedi.Project(Path(narxsearch.__file__).parents[1])

    def offered(code):
        script = jedi.Script(f"import narxsearch\n{code}", project=project, environment=jedi.InterpreterEnvironment())
        return {completion.name[:-1] for completion in script.complete() if completion.name.endswith("=")}

    assert offered("narxsearch.Search(") >= KEYWORDS
    assert offered("narxsearch.Search().run(data).best.forecast(") >= {"horizon", "level"}
