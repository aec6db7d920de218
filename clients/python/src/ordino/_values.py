"""What calls take and return."""

from collections.abc import Iterable
from dataclasses import dataclass, field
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
    if isinstance(point, Point):
        return point.version, point.stamp
    if isinstance(point, datetime):
        raise TypeError("give a Point or a version; `history` has the time of each version")
    return point, None


@dataclass(frozen=True, kw_only=True)
class Change:
    """What one transaction wrote to the watched keys."""

    point: Point
    """Where to resume from, once this has been dealt with."""
    writes: dict[bytes, bytes | None]
    """In order of their keys. `None` is a delete. With no writes, this is a progress mark."""
    previous: dict[bytes, bytes | None] = field(default_factory=dict)
    """What each written key held before the commit. Empty unless the watch asked for it."""


@dataclass(frozen=True, kw_only=True)
class Entry:
    """A key, its value, and the version that last wrote it."""

    key: bytes
    value: bytes
    version: int
    """0 if the transaction itself has written the value."""


@dataclass(frozen=True, kw_only=True)
class Page:
    """The first entries of a range."""

    entries: list[Entry]
    cursor: bytes | None
    """Pass it as `cursor` for the next page, in any transaction. `None` on the last page."""


@dataclass(frozen=True, kw_only=True)
class Range:
    """The keys that start with `prefix`, from `start` and below `end`."""

    prefix: Data = b""
    start: Data | None = None
    end: Data | None = None
    limit: int | None = None


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job that has been claimed."""

    queue: bytes
    id: str
    """Names the job and this claim. The part before the `@` is the same in every claim."""
    value: bytes


@dataclass(frozen=True)
class Fence:
    """A lock's name and fencing version, for a process that requires a lock that another holds."""

    name: Data
    fence: int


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
    versions: list[int] = field(default_factory=list)
    """For each read, the version that last wrote its key, or 0 if the key was absent."""
    counts: list[int] = field(default_factory=list)
    """The number of keys in each range of `counts`."""
    keys: list[list[bytes]] = field(default_factory=list)
    """The keys in each range of `key_scans`."""


@dataclass(frozen=True)
class Condition:
    """What must be true for `execute` to write. `equals`, `exists` and the like make one."""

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


def has_version(key: Data, version: int) -> Condition:
    """The commit at `version` was the last to write `key`. 0 means that `key` has no value."""
    return Condition(_kv.Condition(key=to_bytes(key), version=version))
