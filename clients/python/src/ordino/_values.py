"""What calls take and return."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from . import _kv

Data = str | bytes | bytearray | memoryview
"""A key or a value. A string stands for its UTF-8."""


def to_bytes(data: Data) -> bytes:
    if isinstance(data, str):
        return data.encode()
    if isinstance(data, bytes | bytearray | memoryview):
        return bytes(data)
    # `bytes(5)` would be five zeros.
    raise TypeError(f"a key or a value is str or bytes, not {type(data).__name__}; try put_json")


def all_to_bytes(keys: Iterable[Data]) -> list[bytes]:
    # A string is an iterable of strings too.
    if isinstance(keys, str | bytes):
        raise TypeError("give a list of keys, not one key")
    return [to_bytes(key) for key in keys]


def value_of(message: _kv.GetResponse | _kv.Write | _kv.Revision) -> bytes | None:
    return message.value if message.HasField("value") else None


@dataclass(frozen=True, order=True)
class Point:
    """A version together with its stamp."""

    version: int
    """A position in the log. The versions of commits have gaps."""
    stamp: int
    """Tells apart two histories that use the same versions, as after a store has been restored."""


def split(point: Point | int) -> tuple[int, int | None]:
    """The version, and its stamp if that is known."""
    return (point.version, point.stamp) if isinstance(point, Point) else (point, None)


@dataclass(frozen=True, kw_only=True)
class Change:
    """What one transaction wrote to the watched keys."""

    point: Point
    """Where to resume from, once this has been dealt with."""
    writes: dict[bytes, bytes | None]
    """In order of their keys. `None` is a delete. With no writes, this is a progress mark."""


@dataclass(frozen=True, kw_only=True)
class Revision:
    """What one commit did to a key."""

    version: int
    time: datetime | None
    """By the sequencer's clock, if the log still goes back that far."""
    value: bytes | None
    """`None` if it deleted the key."""


@dataclass(frozen=True, kw_only=True)
class Executed:
    """The answer to `execute`."""

    applied: bool
    """Whether every condition held, so that the writes were made."""
    point: Point
    """The commit; or the snapshot, if there was nothing to write."""
    values: list[bytes | None]
    """The values that were read, in order, as they were before the writes."""
    failed_conditions: list[int]
    """The conditions that did not hold, counted from 0."""
    repeated: bool
    """Whether this is the answer to an earlier request with the same idempotency key."""


@dataclass(frozen=True)
class Condition:
    """What must be true for `execute` to write. `equals`, `exists` and `absent` make one."""

    _message: _kv.Condition


def equals(key: Data, value: Data) -> Condition:
    """`key` has this value."""
    return Condition(_kv.Condition(key=to_bytes(key), equals=to_bytes(value)))


def exists(key: Data) -> Condition:
    """`key` has a value."""
    return Condition(_kv.Condition(key=to_bytes(key), exists=True))


def absent(key: Data) -> Condition:
    """`key` has no value."""
    return Condition(_kv.Condition(key=to_bytes(key), exists=False))
