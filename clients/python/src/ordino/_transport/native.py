"""Calls through the package `ordino-native`, to a remote node or to a node in this process."""

import itertools
import weakref
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Protocol

from .._credentials import Target
from .._errors import (
    CorruptError,
    Error,
    InvalidError,
    MisconfiguredError,
    UnavailableError,
    from_status,
)
from . import path_of

IS_INSTALLED = find_spec("ordino_native") is not None
if TYPE_CHECKING or IS_INSTALLED:
    import ordino_native

EMBEDDED = "the embedded node"
"""Stands for an embedded node's address."""
FORKED = (
    "this was opened before a fork, and belongs to the parent process; "
    "call ordino.open, or begin the transaction, in the child"
)

_INVALID_ARGUMENT = 3
_CODES = {7: "PERMISSION_DENIED", 12: "UNIMPLEMENTED", 16: "UNAUTHENTICATED"}
"""The names of the status codes that `from_status` tells apart."""
_OPENING_ERRORS = {_INVALID_ARGUMENT: InvalidError, 14: UnavailableError, 15: CorruptError}


def check_is_installed(needed_for: str) -> None:
    if not IS_INSTALLED:
        raise MisconfiguredError(
            f"{needed_for} needs the package ordino-native; from Ordino's checkout, "
            "run: pip install ./clients/python-native"
        )


class Waiter(Protocol):
    """Waits for a stream's next message, in the way that suits the runtime."""

    async def next(self, stream: "ordino_native.Stream") -> bytes | None: ...


class ThreadWaiter:
    async def next(self, stream: "ordino_native.Stream") -> bytes | None:
        return stream.wait()


class Loop(Protocol):
    """What `LoopWaiter` needs of an event loop."""

    def current(self) -> object:
        """This thread's loop."""

    def watch(self, file: int, callback: Callable[[], None]) -> Callable[[], object]:
        """Calls `callback` whenever `file` is readable. Returns a function that stops that."""

    def event(self) -> Any:
        """An event that has the method `set`."""

    async def wait(self, event: Any) -> None: ...

    async def let_others_run(self) -> None: ...


class LoopWaiter:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._waits: weakref.WeakKeyDictionary[Any, _Waits] = weakref.WeakKeyDictionary()

    async def next(self, stream: "ordino_native.Stream") -> bytes | None:
        if (waits := self._waits.get(current := self._loop.current())) is None:
            waits = self._waits[current] = _Waits(self._loop)
        return await waits.next(stream)


class _Waits:
    """Lets any number of tasks or greenlets wait, through one file that their event loop watches."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._mailbox, self._numbers = loop, ordino_native.Mailbox(), itertools.count()
        self._events: dict[int, Any] = {}
        self._stop_watching: Callable[[], object] = lambda: None

    async def next(self, stream: "ordino_native.Stream") -> bytes | None:
        number, has_waited = next(self._numbers), False
        while (message := stream.poll(self._mailbox, number)) is False:
            if not self._events:
                self._stop_watching = self._loop.watch(self._mailbox.fileno(), self._deliver)
            self._events[number], has_waited = self._loop.event(), True
            try:
                await self._loop.wait(self._events[number])
            finally:
                del self._events[number]
                if not self._events:
                    self._stop_watching()
                    # The function refers to the loop, which would otherwise never be freed.
                    self._stop_watching = lambda: None
        if not has_waited:
            # Otherwise a loop of calls on an embedded node could keep every other task waiting.
            await self._loop.let_others_run()
        return message

    def _deliver(self) -> None:
        try:
            numbers = self._mailbox.take()
        except ordino_native.Forked:
            # Each wait then fails.
            numbers = list(self._events)
        for number in numbers:
            if number in self._events:
                self._events[number].set()


class _Stream:
    def __init__(self, connection: "NativeConnection", stream: "ordino_native.Stream") -> None:
        self._address, self._waiter, self._stream = connection.address, connection.waiter, stream
        self.cached = stream.cached if connection.address == EMBEDDED else None
        self.cancel = stream.cancel

    async def next(self) -> bytes | None:
        try:
            return await self._waiter.next(self._stream)
        except (ordino_native.Failure, ordino_native.Forked) as error:
            raise _error(self._address, error) from None

    async def send(self, message: bytes) -> None:
        try:
            self._stream.send(message)
        except ordino_native.Forked:
            raise InvalidError(FORKED) from None

    def send_now(self, message: bytes) -> bool:
        try:
            self._stream.send(message)
        except ordino_native.Forked:
            return False
        self._stream.flush()
        return True

    async def cluster(self) -> str | None:
        return self._stream.cluster()


def _error(address: str, error: Exception) -> Error:
    if isinstance(error, ordino_native.Forked):
        return InvalidError(FORKED)
    code, message, details = error.args
    return from_status(address, _CODES.get(code, "the call failed"), message, details)


class NativeConnection:
    def __init__(
        self, address: str, inner: "ordino_native.Remote | ordino_native.Embedded", waiter: Waiter
    ) -> None:
        self.address, self.waiter, self._inner = address, waiter, inner

    def stream(self, method: str, request: bytes | None, cluster: str | None) -> _Stream:
        try:
            return _Stream(self, self._inner.start(path_of(method), request, cluster))
        except (ordino_native.Failure, ordino_native.Forked) as error:
            raise _error(self.address, error) from None

    def duplex(self, method: str, cluster: str | None) -> _Stream:
        return self.stream(method, None, cluster)

    async def close(self) -> None:
        try:
            closing = self._inner.close()
        except ordino_native.Forked:
            return
        closing.flush()
        await self.waiter.next(closing)


def connect(target: Target, waiter: Waiter) -> NativeConnection:
    url = f"{'https' if target.is_tls else 'http'}://{target.address}"
    try:
        blocks = isinstance(waiter, ThreadWaiter)
        remote = ordino_native.Remote(url, target.token, target.ca, target.identity, blocks)
    except ordino_native.Failure as error:
        raise InvalidError(error.args[1]) from None
    return NativeConnection(target.address, remote, waiter)


async def open_node(url: str, settings: dict[str, object], waiter: Waiter) -> NativeConnection:
    node = ordino_native.Embedded()
    try:
        await waiter.next(node.open(url, settings))
    except ordino_native.Failure as error:
        code, message, _ = error.args
        raise _OPENING_ERRORS.get(code, MisconfiguredError)(message) from None
    return NativeConnection(EMBEDDED, node, waiter)
