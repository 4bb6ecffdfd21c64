"""What each release made public keeps working. ``released/`` records it, and is never rewritten.

To record a new release, run ``python -m tests.test_released_interface > tests/released/NAME.json``.
"""

import argparse
import dataclasses
import inspect
import json

import pytest

import pymc_sae as sae
from pymc_sae.cli.arguments import build_parser
from tests.support import ROOT

RELEASES = sorted((ROOT / "tests" / "released").glob("*.json"))
# These defaults became None, which gives every call that worked in a release its old result.
NOW_DECIDED = {"prepare": "check_propriety", "Fit.estimates": "target", "Fit.draws": "target"}
# These now follow a fit that was saved without microdata, whose units they used to show.
NOW_DECIDED |= dict.fromkeys(("Fit.save", "export", "write_report"), "microdata")
MADE_BY_USERS = ("TableFile",)  # the package makes the other classes itself


def signature_of(function):
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def names():
    """Map each public name to its parameters, or to None if it is not called."""
    found = {}
    owners = [sae, *(own for name in sae.__all__ if inspect.ismodule(own := getattr(sae, name)))]
    for owner in owners:
        for name in owner.__all__:
            thing, path = getattr(owner, name), f"{owner.__name__}.{name}"
            called = inspect.isfunction(thing) or name in MADE_BY_USERS
            found[path] = signature_of(thing) if called else None
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
                for member in {*dir(thing), *(field.name for field in fields)}:
                    if not member.startswith("_"):
                        value = getattr(thing, member, None)
                        method = inspect.isfunction(value)
                        found[f"{path}.{member}"] = signature_of(value) if method else None
    return found


def flags(parser, command="pymc-sae"):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                found |= flags(own, f"{command} {name}")
        else:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = {
                    "takes_value": action.nargs != 0,
                    "required": action.required,
                    "default": action.default,
                    "choices": list(action.choices or ()),
                }
    return found


def positional(parameters):
    return [own for own in parameters if own[1] != "KEYWORD_ONLY"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_take_the_same_calls(release):
    now = names()
    for name, before in json.loads(release.read_text())["names"].items():
        assert name in now
        if before is not None:
            decided = NOW_DECIDED.get(name.removeprefix("pymc_sae."))
            before = [[*own[:2], "None"] if own[0] == decided else own for own in before]
            assert positional(now[name])[: len(positional(before))] == positional(before), name
            assert [own for own in before if own not in now[name]] == [], name
            assert all(own in before or own[2] is not None for own in now[name]), name


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_flags_take_the_same_values(release):
    now, released = flags(build_parser()), json.loads(release.read_text())["flags"]
    for flag, before in released.items():
        assert now[flag]["takes_value"] == before["takes_value"], flag
        assert now[flag]["default"] == before["default"], flag
        assert now[flag]["required"] <= before["required"], flag
        assert not now[flag]["choices"] or set(before["choices"]) <= set(now[flag]["choices"]), flag
    commands = {flag.rpartition(" ")[0] for flag in released}
    new = [flag for flag in now if flag not in released and flag.rpartition(" ")[0] in commands]
    assert not [flag for flag in new if now[flag]["required"]]


if __name__ == "__main__":
    sections = {"names": names(), "flags": flags(build_parser())}
    lines = {
        title: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(own.items()))
        for title, own in sections.items()
    }
    print("{" + ",\n".join(f'"{title}": {{\n{own}\n}}' for title, own in lines.items()) + "}")
