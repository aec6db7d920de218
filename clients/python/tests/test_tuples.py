"""Tuple keys. The Rust tests read the same vectors."""

import json
from pathlib import Path
from uuid import UUID

import pytest

import ordino

VECTORS = Path(__file__).parents[3] / "tests" / "fixtures" / "tuples.jsonl"
KINDS = {"bytes": bytes.fromhex, "uuid": UUID, "int": int, "float": float}


def part(value):
    if isinstance(value, dict):
        [(kind, text)] = value.items()
        return KINDS[kind](text)
    return tuple(map(part, value)) if isinstance(value, list) else value


def test_the_vectors_pack_and_unpack():
    vectors = [json.loads(line) for line in VECTORS.read_text(encoding="utf-8").splitlines()]
    assert vectors
    for vector in vectors:
        parts, key = part(vector["parts"]), bytes.fromhex(vector["key"])
        assert ordino.pack(parts) == key
        assert repr(ordino.unpack(key)) == repr(parts)


def test_a_range_holds_only_longer_tuples():
    start, end = ordino.pack_range(("a",))
    tuples = [("a",), ("a", None), ("a", "z"), ("a\0",), ("ab", 1)]
    assert [parts for parts in tuples if start <= ordino.pack(parts) < end] == tuples[1:3]


@pytest.mark.parametrize("key", [b"text", b"\x02a", b"\x02\xff\0", b"\x16\x01", b"\x05" * 5000])
def test_other_bytes_are_refused(key):
    with pytest.raises(ordino.InvalidError, match="is not a tuple"):
        ordino.unpack(key)


@pytest.mark.parametrize("parts", ["text", ["list"], ({},)])
def test_other_types_are_refused(parts):
    with pytest.raises(TypeError):
        ordino.pack(parts)
