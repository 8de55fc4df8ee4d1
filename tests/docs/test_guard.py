"""Every line of every fenced block is given to a test."""

from importlib import import_module
from pathlib import Path

from docs.pages import Block, all_blocks, fenced_blocks


def taken_blocks():
    for path in Path(__file__).parent.glob("test_*.py"):
        for name, test in vars(import_module(f"docs.{path.stem}")).items():
            marks = getattr(test, "pytestmark", ()) if name.startswith("test_") else ()
            if not any(mark.name in ("skip", "xfail") for mark in marks):
                cases = [case for mark in marks if mark.name == "parametrize" for case in mark.args[1]]
                values = [value for case in cases for value in getattr(case, "values", ())]
                values += [one for value in values if isinstance(value, tuple) for one in value]
                yield from (value for value in values if isinstance(value, Block))


def test_every_example_has_a_test():
    covered = {key for block in taken_blocks() for key in block.numbered()}
    printed = {key: line for name in all_blocks() for key, line in Block(*name).numbered().items()}
    untested = {key: line for key, line in printed.items() if key not in covered}
    assert not untested, "Give these to a test in tests/docs, with @shown."


def test_every_kind_of_fence_is_found():
    page = "# A b\n```sh\n# no heading\none \\\n two\n```\n1. Item\n   ~~~\n   x\n   ~~~\n## C\n````\n```\n````\n"
    assert fenced_blocks(page) == {("a-b", 1): ["# no heading", "one  two"], ("a-b", 2): ["x"], ("c", 1): ["```"]}
