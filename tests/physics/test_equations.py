import pytest

from narxsearch import Search
from narxsearch.errors import InputError
from tests.physics.made import graph_of


def refusal(given):
    with pytest.raises(InputError) as caught:
        graph_of(given)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "says", "at"),
    [
        ("gain*u - sqr(y)", "'sqr' is no function. Did you mean sqrt?", "sqr"),
        ("gain*u - gian*y", "'gian' is no parameter, state or input of numbers. Did you mean gain?", "gian"),
        ("gain*(u - y", "never closed", "(u"),
        ("gain u", "expected one of", "u"),
        ("gain*min(u)", "min takes 2 arguments, not 1", "min"),
        ("gain*u/(1 - 1)", "no finite value", "/"),
        ("gain*1e999", "too large", "1e999"),
        ("gain + y.real", "not '.'", ".real"),
        ("__import__('os').getcwd()", "'__import__' is no function", "__import__"),
        ("gain*" + "u + " * 100 + "oops", "'oops' is no parameter", "oops"),
    ],
)
def test_a_mistake_is_named_and_pointed_at(text, says, at):
    message, shown, pointer = refusal({"parameters": {"gain": 1}, "states": {"y": text}}).split("\n")
    assert message.startswith("equations: states: y: ")
    assert says in message
    assert shown[pointer.index("^") :].startswith(at)


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"states": {"y": "(" * 500 + "u" + ")" * 500}}, "limit of 30 deep"),
        ({"states": {"y": "-" * 1500 + "u"}}, "limit of 30 deep"),
        ({"states": {"y": "u+" * 1000 + "u"}}, "limit of 2,000"),
        ({"states": {f"x{n}": "u" for n in range(21)}}, "limit of 20"),
        ({"state": {"y": "u"}}, "Did you mean states?"),
        ({"parameters": {"a": 1}}, "needs states"),
        ({"states": {"y": ["u"]}}, "must be an expression"),
        ({"states": {"x": "u"}}, "what the target 'y' is"),
        ({"states": {"x": "y"}, "outputs": {"y": "x"}}, "'y' is a target"),
        ({"states": {"y": "u"}, "outputs": {"z": "y"}}, "'z' is no target"),
        ({"states": {"y": "u", "u": "1"}}, "u is an input"),
        ({"states": {"y": "u"}, "parameters": {"a": 1}}, "no equation reads the parameter a"),
        ({"states": {"y": "u"}, "parameters": {False: 1}}, "quote a name"),
        ({"states": {"y": "a"}, "parameters": {"a": {"start": -1, "min": 0}}}, "outside its bounds"),
        ({"states": {"y": "a"}, "parameters": {"a": {"min": 2, "max": 1}}}, "above its max"),
        ({"states": {"y": "a"}, "parameters": {"a": "much"}}, "finite number"),
        ({"states": {"y": "u"}, "substeps": 0}, "from 1 to 32"),
    ],
)
def test_bad_equations_get_one_message(given, says):
    assert says in refusal(given)


def test_a_search_checks_its_equations_before_it_has_data():
    with pytest.raises(InputError, match="simulate"):
        Search(equations={"states": {"y": "u"}})
    with pytest.raises(InputError, match="never closed"):
        Search(simulate=True, equations={"states": {"y": "(u"}})
    with pytest.raises(InputError, match="cannot be 'physics-net'"):
        Search(simulate=True, family="physics-net", equations={"states": {"y": "u"}})
