"""Types that are generated from /openapi.json accept the manual's own JSON."""

import json
import re
from contextlib import suppress

import jsonschema
import pytest

from lensq_services.sampler.openapi import openapi
from tests.support.clone import ROOT

# Generated types refuse a field that they do not list.
SCHEMAS = {
    name: schema | {"additionalProperties": False}
    for name, schema in json.loads(openapi())["components"]["schemas"].items()
}
# The manual also shows other people's JSON, and mappings by id. An object with one of these keys is ours.
OURS = {
    "op",
    "user",
    "users",
    "events",
    "history",
    "placements",
    "options",
    "filters",
    "items",
    "rows",
    "code",
}


def examples():
    for page in sorted([ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]):
        text, end = page.read_text(), 0
        for start in re.finditer(r'\{\s*"', text):
            with suppress(json.JSONDecodeError):
                if start.start() >= end:
                    found, end = json.JSONDecoder().raw_decode(text, start.start())
                    if OURS & found.keys():
                        yield f"{page.name}:{text.count(chr(10), 0, start.start()) + 1}", found


def fits(example, name):
    schema = {"$ref": f"#/components/schemas/{name}", "components": {"schemas": SCHEMAS}}
    return jsonschema.Draft202012Validator(schema).is_valid(example)


def test_every_example_in_the_manual_is_a_request_an_answer_an_event_or_an_error():
    whole = [name for name in SCHEMAS if name.endswith(("Request", "Response", "Event", "Error"))]
    found = dict(examples())
    assert len(found) > 15
    assert [place for place, example in found.items() if not any(fits(example, name) for name in whole)] == []


@pytest.mark.parametrize(
    ("name", "example", "valid"),
    [
        ("RecommendRequest", {"user": 7, "options": {"goal": "together", "include_seen": True}}, True),
        ("RecommendRequest", {"filters": {"allow": ["a"]}, "options": {"goal": "GOAL_TASTE"}}, True),
        ("RecommendRequest", {"options": {"goal": "basket"}}, False),
        ("RecommendRequest", {"usr": "ada"}, False),
        ("Event", {"op": "item", "item": "a", "tags": ["t"], "numbers": {"price": None}}, True),
        ("Event", {"op": "merge_user", "user": "a", "into": "b", "timestamp": 1769860800000}, True),
        ("Event", {"op": "item", "item": "a", "tags": "t"}, False),
        ("RecommendResponse", {"items": [{"item": 7}]}, False),
    ],
)
def test_requests_may_be_plain_while_answers_stay_exact(name, example, valid):
    assert fits(example, name) is valid
