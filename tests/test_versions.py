"""A version of a method or a family stands for its results."""

import pytest

import golden
from anisobench.methods import method_names


def check(name, now):
    before = golden.stored()[name]
    assert now["version"] == before["version"], "run python tests/golden.py for the new version"
    assert now.keys() == before.keys(), "run python tests/golden.py to store the new parts"
    for part in golden.changes(name, now, before):
        pytest.fail(
            f"'{name}' had the {part} {before[part]} and now has {now[part]}. If that is "
            "intended, raise its version and run python tests/golden.py"
        )


@pytest.mark.parametrize("name", golden.RUNS)
def test_a_method_gives_the_result_of_its_version(name):
    check(name, golden.of_run(name))


def test_a_family_has_the_truth_of_its_version():
    for name in golden.FAMILIES:
        check(name, golden.of_family(name))


def test_every_built_in_method_has_a_golden_run():
    assert {method for method, *_ in golden.RUNS.values()} == set(method_names())
