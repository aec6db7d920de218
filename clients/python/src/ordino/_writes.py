"""The writes that a transaction and a batch both have. None of them waits for a node."""

import json
import math
import operator
from abc import ABC, abstractmethod
from datetime import timedelta
from typing import Protocol, Unpack

from . import _kv
from ._errors import InvalidError
from ._options import RangeOptions, key_range
from ._signatures import spell_out_options
from ._values import Data, Job, to_bytes

Seconds = float | timedelta


class HasId(Protocol):
    """A lease."""

    @property
    def id(self) -> int: ...


class HasName(Protocol):
    """A queue."""

    @property
    def name(self) -> bytes: ...


class HasFence(Protocol):
    """A lock that is held, or its `Fence`."""

    @property
    def name(self) -> Data: ...

    @property
    def fence(self) -> int: ...


def to_seconds(duration: Seconds) -> float:
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not seconds >= 0:
        raise InvalidError(f"a time is a number of seconds that is not negative, not {duration!r}")
    return seconds


def milliseconds(duration: Seconds) -> int:
    """Rounded up, so that nothing ends early."""
    return math.ceil(min(to_seconds(duration) * 1000, 2**63))


def lasting(ttl: Seconds | None, lease: HasId | int | None) -> _kv.Lasting | None:
    if lease is None:
        return None if ttl is None else _kv.Lasting(ttl_ms=milliseconds(ttl))
    if ttl is not None:
        raise InvalidError("give a time to live or a lease, not both")
    return _kv.Lasting(lease=lease if isinstance(lease, int) else lease.id)


def to_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def _integer(number: int) -> int:
    number = operator.index(number)
    if not -(2**63) <= number < 2**63:
        raise InvalidError(f"{number} is not a signed 64-bit integer")
    return number


def plain_write(key: bytes, value: bytes | None) -> _kv.Operation:
    if value is None:
        return _kv.Operation(delete=key)
    return _kv.Operation(put={"key": key, "value": value})


def written_key(operation: _kv.Operation) -> bytes | None:
    """The key that an operation writes, if that is known."""
    kind = operation.WhichOneof("kind")
    if kind in ("put", "add", "min", "max"):
        key: bytes = getattr(operation, kind).key
        return key
    return operation.delete if kind == "delete" else None


class Appended:
    """The key of an append. The key is known once the transaction has committed."""

    def __init__(self, prefix: bytes) -> None:
        self._prefix = prefix
        self._key: bytes | None = None

    @property
    def key(self) -> bytes:
        """Raises `InvalidError` if the transaction is not known to have committed."""
        if self._key is None:
            raise InvalidError("an appended key is known only once its transaction has committed")
        return self._key

    def __repr__(self) -> str:
        return f"Appended({self._key or self._prefix + b'...'!r})"


def name_appends(appends: list[Appended], version: int) -> None:
    """Gives each append of a commit its key."""
    for number, appended in enumerate(appends):
        appended._key = appended._prefix + b"%020d.%05d" % (version, number)


class Writes(ABC):
    @abstractmethod
    def _write(self, key: bytes, value: bytes | None) -> None:
        """Buffers a plain put, or a delete."""

    @abstractmethod
    def _operate(self, operation: _kv.Operation, appended: Appended | None = None) -> None:
        """Buffers any other write."""

    def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> None:
        """Sets `key` to `value`.

        The key is deleted `ttl` seconds after the commit, or when `lease` ends. With neither, the
        key does not expire, even if it was to.
        """
        key, value, how_long = to_bytes(key), to_bytes(value), lasting(ttl, lease)
        if how_long is None:
            self._write(key, value)
        else:
            self._operate(_kv.Operation(put={"key": key, "value": value, "lasting": how_long}))

    def put_json(
        self,
        key: Data,
        value: object,
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> None:
        """Like `put`, for a value in JSON."""
        self.put(key, to_json(value), ttl=ttl, lease=lease)

    def delete(self, key: Data) -> None:
        """Deletes `key`, if it exists."""
        self._write(to_bytes(key), None)

    def add(
        self,
        key: Data,
        n: int,
        floor: int | None = None,
        ceiling: int | None = None,
        *,
        ttl: Seconds | None = None,
    ) -> None:
        """Adds `n` to the signed 64-bit integer that `key` holds. An absent key counts as 0.

        The sum is worked out at the commit, so this conflicts with no other commit unless you also
        read the key. A sum below `floor`, above `ceiling` or beyond 64 bits fails the whole
        transaction with `BoundError`. The key keeps any expiry, and gets `ttl` if it has none.
        """
        add = _kv.AddOperation(
            key=to_bytes(key),
            amount=_integer(n),
            floor=None if floor is None else _integer(floor),
            ceiling=None if ceiling is None else _integer(ceiling),
            ttl_ms=None if ttl is None else milliseconds(ttl),
        )
        self._operate(_kv.Operation(add=add))

    def min(self, key: Data, n: int) -> None:
        """Like `add`, but lowers the integer to `n` if it is higher."""
        self._operate(_kv.Operation(min={"key": to_bytes(key), "limit": _integer(n)}))

    def max(self, key: Data, n: int) -> None:
        """Like `add`, but raises the integer to `n` if it is lower."""
        self._operate(_kv.Operation(max={"key": to_bytes(key), "limit": _integer(n)}))

    def append(self, prefix: Data, value: Data) -> Appended:
        """Stores `value` under a new key that starts with `prefix`.

        Such keys sort in the order of their commits, and appends never conflict with each other.
        This transaction's own reads do not see the key. The result has the key after the commit.
        """
        append = _kv.AppendOperation(prefix=to_bytes(prefix), value=to_bytes(value))
        appended = Appended(append.prefix)
        self._operate(_kv.Operation(append=append), appended)
        return appended

    def push(self, queue: HasName | Data, value: Data) -> None:
        """Adds a job to a queue, which is given as a `Queue` or by its name."""
        name = to_bytes(queue) if isinstance(queue, Data) else queue.name
        self._operate(_kv.Operation(push={"queue": name, "value": to_bytes(value)}))

    def acknowledge(self, job: Job) -> None:
        """Removes a claimed job from its queue.

        If the claim has run out, the commit raises `ExpiredError`. So the writes that go with a job
        are committed once.
        """
        self._operate(_kv.Operation(acknowledge={"queue": job.queue, "job": job.id}))

    def require(self, lock: HasFence) -> None:
        """Makes the commit raise `ExpiredError`, unless `lock` is still held with its fence."""
        required = _kv.RequireLockOperation(name=to_bytes(lock.name), fence=lock.fence)
        self._operate(_kv.Operation(require_lock=required))


@spell_out_options
class Batch(Writes):
    """Writes for `execute` to make in order. It has the same write methods as a transaction."""

    def __init__(self) -> None:
        self._operations: list[_kv.Operation] = []
        self._appends: list[Appended] = []

    def delete_range(self, prefix: Data = b"", **options: Unpack[RangeOptions]) -> None:
        """Deletes the keys that start with `prefix`."""
        self._operate(_kv.Operation(delete_range=key_range(prefix, options)))

    def _write(self, key: bytes, value: bytes | None) -> None:
        self._operate(plain_write(key, value))

    def _operate(self, operation: _kv.Operation, appended: Appended | None = None) -> None:
        self._operations.append(operation)
        self._appends += [] if appended is None else [appended]
