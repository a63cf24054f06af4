"""Every call that commit aab5edf allowed still binds. Its interface is in the JSON file."""

import json
from pathlib import Path

import pytest

from tests.interface import describe, public_objects

RELEASED = json.loads((Path(__file__).parent / "released-interface.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def today():
    return {name: describe(value) for name, value in public_objects().items()}


def test_no_name_is_gone(today):
    assert len(RELEASED) > 250
    assert not RELEASED.keys() - today.keys()


def test_errors_and_warnings_keep_their_bases(today):
    for name, released in RELEASED.items():
        assert set(released.get("bases", ())) <= set(today[name].get("bases", ())), name


def test_arguments_keep_their_names_places_and_defaults(today):
    for name, released in RELEASED.items():
        assert released.keys() == today[name].keys(), name
        old, new = released.get("parameters", []), today[name].get("parameters", [])
        positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        by_name = {p[0]: p[2] for p in new if p[1] != "POSITIONAL_ONLY"}
        keywords = {p[0]: p[2] for p in old if p[1] == "KEYWORD_ONLY"}
        assert keywords.items() <= by_name.items(), name
        required = {p[0] for p in new if p[2] is None and not p[1].startswith("VAR_")}
        assert required <= {p[0] for p in old}, name
