"""An open transaction. Its writes stay here until a read or the commit needs them on the node."""

import json
import threading
from collections.abc import AsyncGenerator, Iterable
from typing import Any, Self, Unpack

from . import _kv
from ._channel import INTERRUPTED, Channel
from ._errors import (
    AbortedError,
    CutOffError,
    Error,
    InvalidError,
    MisconfiguredError,
    OutcomeUnknownError,
    ReadOnlyError,
    TimeUpError,
)
from ._nesting import note_commit
from ._node import Node, in_a_hurry
from ._nodes import Backoff, Nodes, unknown_outcome
from ._options import Mode, RangeOptions, ScanOptions, key_range, read_mode, scan_request
from ._signatures import spell_out_options
from ._values import Data, Entry, Page, Point, all_to_bytes, to_bytes, value_of
from ._writes import Appended, Writes, name_appends, plain_write, written_key

KEYS_A_CALL = 1000
"""The most keys in one `GetMany`. With keys of the maximum length, that is 2 MiB."""


def parse_json(key: Data, value: bytes) -> Any:
    try:
        return json.loads(value)
    except ValueError as why:
        raise InvalidError(f"cannot convert the value of {key!r}: {why}") from None


@spell_out_options
class Transaction(Writes):
    """Reads one snapshot and its own writes.

    As a context manager, it commits unless the block raises, in which case it rolls back. If a call
    to the node fails, the transaction ends. The node checks a write against the limits when it
    receives the write, which is usually at the commit.
    """

    def __init__(self, nodes: Nodes, node: Node, begin: _kv.BeginRequest, backoff: Backoff) -> None:
        self._nodes = nodes
        self._channel = Channel(nodes.runtime, node, begin, backoff)
        self._read_only = begin.read_only
        self._is_from_transact = begin.HasField("retry_key")
        self._is_first_run = False
        """Whether `transact` runs it, and has not run its function before."""
        self._may_be_stale = begin.optimistic
        """Whether the transaction is optimistic, and nothing has confirmed its reads yet."""
        self._lock = threading.Lock()
        """Guards the fields from here to `_is_sealed`, since threads may share the transaction.

        No code waits while it holds this lock.
        """
        self._operations: list[_kv.Operation] = []
        """The operations that have not been sent yet, in order."""
        self._unsent: dict[bytes, bytes | None] = {}
        """The plain writes that came after those operations, and have not been sent yet."""
        self._appends: list[Appended] = []
        self._written: set[bytes] = set()
        self._has_written = False
        self._is_sealed = False
        """The commit has taken the writes, so a later one would be lost."""
        self._was_ended = False
        """Whether the application ended the transaction, by a successful commit or a rollback."""
        self._point: Point | None = None
        """What `commit` has returned."""

    async def id(self) -> str:
        """The transaction's id, for `Client.resolve`."""
        return (await self._begun()).txn

    async def snapshot(self) -> Point:
        """The point of the log that it reads."""
        begun = await self._begun()
        return Point(begun.version, begun.stamp)

    async def get(self, key: Data, *, mode: Mode = None) -> bytes | None:
        """The value of `key`, or `None` if it has none."""
        if mode is None and (found := self._channel.cached(key)) is not False:
            return found
        return (await self.get_many([key], mode=mode))[0]

    async def get_string(self, key: Data, *, mode: Mode = None) -> str | None:
        """Like `get`, for a value that is UTF-8."""
        value = await self.get(key, mode=mode)
        try:
            return None if value is None else value.decode()
        except ValueError as why:
            raise InvalidError(f"cannot convert the value of {key!r}: {why}") from None

    async def get_json(self, key: Data, default: Any = None, *, mode: Mode = None) -> Any:
        """Like `get`, for a value in JSON."""
        value = await self.get(key, mode=mode)
        return default if value is None else parse_json(key, value)

    async def get_entry(self, key: Data, *, mode: Mode = None) -> Entry | None:
        """Like `get`, with the version that last wrote the key."""
        request = _kv.GetRequest(key=to_bytes(key), mode=read_mode(mode))
        self._send_writes()
        found = (await self._channel.call(_kv.TransactRequest(get=request))).get
        entry = Entry(key=request.key, value=found.value, version=found.version)
        return entry if found.HasField("value") else None

    async def get_many(self, keys: Iterable[Data], *, mode: Mode = None) -> list[bytes | None]:
        """The values of `keys`, in order, in one round trip unless they are many or large."""
        listed, how = all_to_bytes(keys), read_mode(mode)
        if mode == "for_update":
            # The node must hear of these reads, even of keys that have been written.
            self._send_writes()
        with self._lock:
            self._check_open()
            self._queue_operations()
            values = {key: self._unsent[key] for key in listed if key in self._unsent}
        wanted = [key for key in dict.fromkeys(listed) if key not in values]
        while wanted:
            call = _kv.TransactRequest()
            # Filling a message in place is much cheaper than passing it to a constructor.
            call.get_many.keys.extend(wanted[:KEYS_A_CALL])
            call.get_many.mode = how
            found = (await self._channel.call(call)).get_many.values
            if not found:
                raise MisconfiguredError("the server does not answer as an Ordino node does")
            values.update(zip(wanted, map(value_of, found), strict=False))
            del wanted[: len(found)]
        return [values[key] for key in listed]

    async def scan(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> list[tuple[bytes, bytes]]:
        """The keys that start with `prefix`, in order, with their values.

        If this transaction is serializable and writes, then another transaction's commit to the
        range is a conflict.
        """
        return [entry async for page in self.scan_pages(prefix, **options) for entry in page]

    async def scan_json(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> list[tuple[bytes, Any]]:
        """Like `scan`, for values in JSON."""
        return [(key, parse_json(key, value)) for key, value in await self.scan(prefix, **options)]

    async def scan_pages(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> AsyncGenerator[list[tuple[bytes, bytes]], None]:
        """Like `scan`, in pages of about 1 MiB at most."""
        async for page in self._pages(scan_request(prefix, options)):
            yield [(entry.key, entry.value) for entry in page]

    async def scan_keys(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> list[bytes]:
        """Like `scan`, but returns only the keys."""
        if (request := scan_request(prefix, options)) is not None:
            request.keys_only = True
        return [entry.key async for page in self._pages(request) for entry in page]

    async def page(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> Page:
        """Like `scan`, with the version of each key, and a cursor for the next page."""
        request, limit = scan_request(prefix, options), options.get("limit")
        if request is not None and request.limit:
            # One more entry shows whether there is a next page.
            request.limit = (request.limit + 1) % 2**32
        found = [entry async for page in self._pages(request) for entry in page]
        entries = [Entry(key=it.key, value=it.value, version=it.version) for it in found[:limit]]
        return Page(entries=entries, cursor=entries[-1].key if len(found) > len(entries) else None)

    async def count(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> int:
        """The number of keys that `scan` would find. It conflicts as that scan would."""
        if (request := scan_request(prefix, options)) is None:
            return 0
        self._send_writes()
        return (await self._channel.call(_kv.TransactRequest(count=request))).count.count

    async def delete_range(self, prefix: Data = b"", **options: Unpack[RangeOptions]) -> int:
        """Deletes the keys that start with `prefix`, and returns how many there were.

        Another transaction's write to the range is a conflict. The deletes count towards the limit
        on writes.
        """
        operation = _kv.Operation(delete_range=key_range(prefix, options))
        with self._lock:
            self._note_write(None)
        self._send_writes()
        call = _kv.TransactRequest(apply={"operations": [operation]})
        return (await self._channel.call(call)).apply.deleted

    async def _pages(self, rest: _kv.ScanRequest | None) -> AsyncGenerator[list[_kv.Entry], None]:
        while rest is not None:
            self._send_writes()
            page = (await self._channel.call(_kv.TransactRequest(scan=rest))).scan
            if page.entries:
                yield list(page.entries)
            if not page.more or not page.entries or 0 < rest.limit <= len(page.entries):
                return
            if rest.limit:
                rest.limit -= len(page.entries)
            if rest.reverse:
                rest.end = page.entries[-1].key
            else:
                rest.start = page.entries[-1].key + b"\0"

    def release_reads(self) -> None:
        """What has been read so far, and not written, is no longer a cause of conflict."""
        self._send_writes()
        self._channel.queue(_kv.TransactRequest(release_reads={}))

    async def commit(self) -> Point:
        """Applies every write, durably, or none. If the answer is lost, it finds out which.

        Returns where the commit is in the log, or the snapshot if nothing was written.
        """
        if self._is_first_run and self._has_written and self._channel.begun is None:
            # A transaction that has made no reads gains nothing from a fresher snapshot.
            self._channel.skip_strict_begin()
        try:
            point = await self.snapshot()
            # A task that is waiting for a read can still make the write that follows it.
            await self._channel.wait_for_earlier_calls()
        except BaseException:
            if not self._is_sealed:
                self._channel.end()
            raise
        with self._lock:
            self._check_open()
            self._is_sealed = True
            self._queue_operations()
        try:
            if self._has_written:
                point = await self._commit_writes()
                name_appends(self._appends, point.version)
                note_commit(
                    self._nodes.cluster,
                    self._written,
                    point.version,
                    is_from_transact=self._is_from_transact,
                )
            else:
                await self._check_reads()
            self._was_ended, self._may_be_stale, self._point = True, False, point
            return point
        finally:
            self._channel.end()

    def rollback(self) -> None:
        """Discards its writes. It does nothing if the transaction has ended."""
        self._was_ended = True
        self._channel.end()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, raised: type[BaseException] | None, *_: object) -> None:
        if raised is not None:
            self.rollback()
        elif not self._was_ended:
            await self.commit()

    async def _check_reads(self) -> None:
        """If the transaction is optimistic, ends it, and raises if its reads may have been stale."""
        if self._may_be_stale:
            await self._channel.call(_kv.TransactRequest(rollback={"check_reads": True}))
            self._may_be_stale = False

    async def _commit_writes(self) -> Point:
        commit = (call := _kv.TransactRequest()).commit
        for key, value in self._unsent.items():
            commit.writes.add(key=key, value=value)
        if (wait_ms := self._channel.backoff.sequencer_wait_ms()) is not None:
            commit.sequencer_wait_ms = wait_ms
        commit.SetInParent()
        try:
            done = (await self._channel.call(call)).commit
            return Point(done.version, done.stamp)
        except (CutOffError, OutcomeUnknownError) as lost:
            self._channel.failure = unknown_outcome(await self.id(), lost)
            is_time_up = isinstance(lost, TimeUpError)
            if is_time_up and len(self._nodes.routes) == 1:
                raise self._channel.failure from None
        except BaseException as interrupted:
            if not isinstance(interrupted, Error):
                self._channel.failure = unknown_outcome(await self.id(), "it was interrupted")
            raise
        point = await self._resolve(is_time_up)
        if point is None:
            self._channel.failure = AbortedError("the commit was cancelled")
            raise self._channel.failure
        self._channel.failure = None
        return point

    async def _resolve(self, is_time_up: bool) -> Point | None:
        """If the time is up, the other nodes get one short try."""
        name, backoff = await self.id(), Backoff(self._nodes)
        try:
            while True:
                try:
                    resolving = self._nodes.resolve(name, backoff.give_up_at())
                    return await (in_a_hurry(resolving) if is_time_up else resolving)
                except Error as error:
                    if is_time_up:
                        raise
                    await backoff.wait(error)
        except OutcomeUnknownError:
            raise
        except Error as error:
            raise unknown_outcome(name, error) from error

    async def _begun(self) -> _kv.BeginResponse:
        if self._channel.begun is None:
            await self._channel.call(None)
        if self._channel.begun is None:
            raise MisconfiguredError("the server does not answer as an Ordino node does")
        return self._channel.begun

    def _write(self, key: bytes, value: bytes | None) -> None:
        with self._lock:
            self._note_write(key)
            self._unsent[key] = value

    def _operate(self, operation: _kv.Operation, appended: Appended | None = None) -> None:
        with self._lock:
            self._note_write(written_key(operation))
            # The plain writes so far must take effect first.
            self._operations += (plain_write(*write) for write in self._unsent.items())
            self._unsent.clear()
            self._operations.append(operation)
            self._appends += [] if appended is None else [appended]

    def _note_write(self, key: bytes | None) -> None:
        self._check_open()
        if self._read_only:
            raise ReadOnlyError("the transaction is read-only")
        self._has_written = True
        self._channel.note_write()
        if key is not None:
            self._written.add(key)

    def _queue_operations(self) -> None:
        """Operations have a call of their own, so that an older node fails the transaction."""
        if self._operations:
            try:
                self._channel.queue(_kv.TransactRequest(apply={"operations": self._operations}))
                self._operations = []
            except BaseException:
                # After Ctrl-C, the operations might be sent twice.
                self._channel.end(Error(INTERRUPTED))
                raise

    def _check_open(self) -> None:
        self._channel.check()
        if self._is_sealed:
            raise InvalidError(
                "the transaction is being committed, and takes no more calls; "
                "wait for every task and thread that uses it before it ends"
            )

    def _send_writes(self) -> None:
        with self._lock:
            if self._is_sealed:
                self._check_open()
            self._queue_operations()
            for key, value in self._unsent.items():
                if value is None:
                    self._channel.queue(_kv.TransactRequest(delete={"key": key}))
                else:
                    self._channel.queue(_kv.TransactRequest(put={"key": key, "value": value}))
            self._unsent.clear()
