import re
import tomllib

import pytest

from sparring.errors import InputError
from sparring.study.reader import load_study, parse_study
from sparring.study.writing import knowledge_as_toml

INPUTS = {
    "x": {"low": 0, "high": 10},
    "n": {"low": 1, "high": 5, "integer": True},
    "size": {"choices": ["small", "large"]},
}
K = {"k": {"guess": 1, "low": 0, "high": 2}}
DESIGN = {"x": 1, "n": 2, "size": "small"}


def study_with(**keys):
    return parse_study({"budget": 9, "objective": {"name": "cost"}, "inputs": INPUTS, **keys})


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (["cost = y + 1"], "'y' is not an input, a constant or an earlier equation"),
        (["cost = sise"], "Did you mean 'size'?"),
        (["a = cost + 1", "cost = a"], "in 'a = cost + 1', 'cost' is used before it is defined"),
        (["cost = cost + 1"], "cycle"),
        (["a = x"], "that are defined, 'a'. Add an equation \"cost = ...\""),
        (["cost = x +"], "missing or out of place"),
        (["cost = 2 x"], "missing or out of place"),
        (["cost = 2 (x)"], "missing or out of place"),
        (["cost = (x, 1)"], "missing or out of place"),
        (["cost = min(*x)"], "missing or out of place"),
        (["cost = x^2"], "Write a power as a**2"),
        (["cost = x > 2"], "Switch with min, max or sigmoid"),
        (["x + 1"], "Write name = expression"),
        (["x = 1"], "'x' has a value already"),
        (["cost = 1", "cost = 2"], "'cost' has a value already"),
        (["cost = sin(x)"], "'sin' is not a function"),
        (["cost = min(x)"], "min takes two values or more"),
        (["cost = exp(x, 1)"], "exp takes one value"),
        (["cost = size"], "Test it: (size == 'small') is 1 or 0"),
        (["cost = (size == 'huge')"], "'size' does not offer 'huge'"),
        (["cost = (x == 2)"], "== tests an input with choices"),
        (["cost = size == 'small' * 2"], "a test needs brackets"),
        (["cost = (size == 'small' or size == 'large')"], "add or multiply tests"),
        (["cost = k(x + 1)"], "to multiply, write k * (...)"),
        (["cost = 1e999"], "beyond any float"),
        (["cost = __import__('os').getcwd()"], "'.' has no meaning"),
        (["cost = [x for x in n]"], "'[' has no meaning"),
        (["cost = " + "(" * 51 + "x" + ")" * 51], "nested over 50 deep"),
        (["cost = " + "x+" * 1000 + "x"], "over 2,000 characters"),
        ([f"a{i} = 1" for i in range(201)], "more than 200 entries"),
    ],
)
def test_a_faulty_equation_is_named_with_its_remedy(equations, message):
    with pytest.raises(InputError, match=re.escape(message)):
        study_with(approximations=[{"constants": K, "equations": equations}])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"approximations": {"equations": ["cost = x"]}}, "list of dicts"),
        ({"approximations": [{"equation": ["cost = x"]}]}, "Did you mean 'equations'?"),
        ({"approximations": [{"constants": {"k": 2}, "equations": ["cost = k"]}]}, "three numbers"),
        (
            {"approximations": [{"constants": {"k": K["k"] | {"low": 1.5}}, "equations": ["a=1"]}]},
            "the guess (1) must lie from low (1.5) to high (2)",
        ),
        (
            {"approximations": [{"constants": {"x": K["k"]}, "equations": ["cost = x"]}]},
            "Rename the constant",
        ),
        ({"start": DESIGN}, "list of designs"),
        ({"start": [{"x": 1}]}, "there is no value for 'n', 'size'"),
        ({"start": [DESIGN, DESIGN | {"x": 11}]}, "in design 2, x=11: give a value from 0 to 10"),
        ({"start": [DESIGN | {"n": 2.5}]}, "whole number"),
        ({"start": [DESIGN | {"x": "1"}]}, "give a number"),
        ({"start": [DESIGN | {"size": "huge"}]}, "give one of 'small', 'large'"),
        ({"start": [DESIGN | {"xx": 1}]}, "Did you mean 'x'?"),
        ({"start": [DESIGN], "constraints": ["x >= n"]}, "it breaks the constraint 'x >= n'"),
    ],
)
def test_faulty_knowledge_is_refused(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        study_with(**keys)


def test_a_file_is_refused_at_the_line_of_the_equation(tmp_path):
    (path := tmp_path / "study.toml").write_text(
        "budget = 9\n[inputs]\nx = { low = 0, high = 1 }\n"
        '[[approximations]]\nequations = ["objective = x"]\n'
        '[[approximations]]\nequations = [\n  "a = x",\n  "objective = b",\n]\n'
    )
    with pytest.raises(
        InputError, match=r"line 9 \(approximations.equations\): in 'objective = b'"
    ):
        load_study(path)


def test_written_knowledge_reads_back():
    constants = {"größe": K["k"], 'a "b"': {"guess": 1e-7, "low": 0, "high": 1e22}}
    equations = ["cost = größe * `a \"b\"` * (size == 'small')"]
    study = study_with(
        start=[DESIGN], approximations=[{"constants": constants, "equations": equations}] * 2
    )
    again = study_with(**tomllib.loads(knowledge_as_toml(study.start, study.approximations)))
    assert (again.start, again.approximations) == (study.start, study.approximations)
