"""Choosing a node, and deciding when to try again."""

import atexit
import functools
import itertools
import math
import os
import random
import time
import weakref
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, Self, TypeVar

from . import _kv
from ._credentials import Target, targets
from ._errors import (
    TRANSIENT,
    AbortedError,
    CutOffError,
    Error,
    InvalidError,
    MisconfiguredError,
    OutcomeUnknownError,
    OverloadedError,
    TimeUpError,
    UnavailableError,
    WrongClusterError,
)
from ._node import Cluster, Node, in_a_hurry
from ._options import DEFAULTS, ClientOptions, check_names
from ._transport import Connection, Event, Runtime, native
from ._values import Point

T = TypeVar("T")

STRAGGLER_WAIT = 0.5
"""Seconds for which connecting waits for the other nodes, once one has answered."""
FIRST_PAUSE = 0.002
"""The pause before the third try. The second follows at once, as most conflicts do not recur."""
LONGEST_PAUSE = 0.016
"""Pauses double up to this. It is short, because other writers are by then waiting for us."""
OUTAGE_PAUSE = 0.2
"""The pause when the cluster is unavailable or overloaded."""
ANSWER_TIME = 0.25
"""The seconds that a commit gets after `retry_for`, so that the node can say why it has failed."""

_SYSTEM_RANDOM = random.SystemRandom()
"""Not the shared generator, which an application may have seeded alike in all its processes."""


_ALL: "weakref.WeakSet[Nodes]" = weakref.WeakSet()
_INHERITED: list[object] = []
"""Keeps a forked process from closing the connections that belong to its parent."""


def _close_idle_streams() -> None:
    """`grpcio` can hang at the exit, or in the child of a fork, if it has calls open."""
    for nodes in list(_ALL):
        for node in nodes._nodes:
            node.close_idle_streams()


def _after_fork() -> None:
    for nodes in _ALL:
        _INHERITED.append(nodes._nodes)
        nodes._nodes = []


os.register_at_fork(before=_close_idle_streams, after_in_child=_after_fork)
atexit.register(_close_idle_streams)


def _connect(runtime: Runtime, target: Target, transport: str | None) -> Connection:
    if transport not in (None, "native", "grpcio"):
        raise InvalidError('transport is "native", "grpcio" or None')
    if transport == "grpcio" or (transport is None and not native.IS_INSTALLED):
        return runtime.connect_with_grpcio(target)
    native.check_is_installed("the native transport")
    return native.connect(target, runtime.native_waiter())


class Nodes:
    """The nodes of one cluster."""

    def __init__(
        self, runtime: Runtime, routes: list[tuple[str, Callable[[], Connection]]], retry_for: float
    ) -> None:
        """Each route is a node's address, and a function that connects to the node."""
        self.runtime = runtime
        self.retry_for = retry_for
        self.limit = retry_for if retry_for > 0 else math.inf
        """The seconds that a call may wait on a node that is not well."""
        self.known_version: int | None = None
        """The version in the last answer to an `Execute`."""
        self.cluster = Cluster()
        self.routes = routes
        self._nodes = self._connect_all()
        """Empty after a fork, until the next call."""
        self._turns = itertools.count(_SYSTEM_RANDOM.randrange(len(routes)))
        self._is_closed = False
        self._closing: weakref.WeakSet[Event] = weakref.WeakSet()
        _ALL.add(self)

    def _connect_all(self) -> list[Node]:
        return [
            Node(address, connect(), self.cluster, self.runtime, self.limit)
            for address, connect in self.routes
        ]

    @classmethod
    async def connect(
        cls, runtime: Runtime, addresses: str | Iterable[str], options: ClientOptions
    ) -> Self:
        check_names(options, ClientOptions.__optional_keys__)
        given = addresses.split(",") if isinstance(addresses, str) else addresses
        listed = targets(list(given), options)
        if not listed:
            raise InvalidError("give the address of at least one node")
        connect = functools.partial(_connect, runtime, transport=options.get("transport"))
        routes: list[tuple[str, Callable[[], Connection]]] = [
            (target.address, functools.partial(connect, target)) for target in listed
        ]
        nodes = cls(runtime, routes, options.get("retry_for", DEFAULTS["retry_for"]))
        try:
            await nodes._greet()
        except BaseException as error:
            await nodes.close()
            if isinstance(error, CutOffError):
                # To gRPC, mismatched TLS settings look only like a broken connection.
                error.add_note("If the node is up, check whether it has TLS: see ca, client_cert.")
            raise
        return nodes

    async def _greet(self) -> None:
        """Fails if no node answers, or if two belong to different clusters."""
        names, errors = await self._ask_all(Node.greet, STRAGGLER_WAIT)
        if not names:
            raise max(errors, key=_weight)
        named = [(name, node.address) for node, name in names.items() if name is not None]
        if named:
            self.cluster.name, self.cluster.named_by = named[0]
        if any(name != self.cluster.name for name, _ in named):
            await self.reconcile()

    async def reconcile(self) -> None:
        """Finds out why a node reports another cluster. Fails if the nodes are of two clusters.

        A cluster gets a new name when its store is emptied or restored. The client recognises a
        renaming because the nodes that had the old name now report the new name.
        """
        known = self.cluster.named_by, self.cluster.name
        answers, _ = await self._ask_all(Node.ask_for_cluster, None)
        names = {node: name for node, name in answers.items() if name is not None}
        other = next(((it.address, name) for it, name in names.items() if name != known[1]), None)
        if other is None:
            return
        for node, name in names.items():
            if name != other[1]:
                raise _two_clusters((node.address, name), other)
        if not any(node.address == known[0] or node.greeted_as == known[1] for node in names):
            raise _two_clusters(known, other)
        self.cluster.named_by, self.cluster.name = other
        for node in names:
            node.greeted_as = other[1]

    async def _ask_all(
        self, ask: Callable[[Node], Coroutine[Any, Any, T]], straggler_wait: float | None
    ) -> tuple[dict[Node, T], list[Error]]:
        """Asks every node at once. After the first answer, it waits only `straggler_wait` more."""
        jobs = {self.runtime.spawn(ask(node)): node for node in self._nodes}
        answers: dict[Node, T] = {}
        errors: list[Error] = []
        deadline = None
        while jobs and (deadline is None or time.monotonic() < deadline):
            await self.runtime.wait_for_one(jobs, deadline and deadline - time.monotonic())
            for job in [job for job in jobs if job.done()]:
                node = jobs.pop(job)
                try:
                    answers[node] = job.result()
                except Error as error:
                    errors.append(error)
            if answers and deadline is None and straggler_wait is not None:
                deadline = time.monotonic() + straggler_wait
        return answers, errors

    def in_turn(self) -> list[Node]:
        """The nodes in round-robin order, with failed nodes last."""
        if self._is_closed:
            raise InvalidError("the client is closed")
        self._nodes = self._nodes or self._connect_all()
        first = next(self._turns) % len(self._nodes)
        nodes = self._nodes[first:] + self._nodes[:first]
        for node in self._nodes:
            if node.failed_at:
                node.probe_if_due()
                nodes.sort(key=lambda node: node.failed_at)
        return nodes

    async def on_any(self, call: Callable[[Node], Awaitable[T]], may_repeat: bool = True) -> T:
        """Tries each node once, and once more if the cluster turns out to have a new name."""
        errors: list[Error] = []
        for node in self.in_turn():
            try:
                if any(isinstance(error, TimeUpError) for error in errors):
                    return await in_a_hurry(call(node))
                return await call(node)
            except WrongClusterError as error:
                errors.append(error)
                await self.reconcile()
                if may_repeat:
                    return await self.on_any(call, may_repeat=False)
            except (UnavailableError, OverloadedError) as error:
                errors.append(error)
            except MisconfiguredError as error:
                # The node may run an older release that lacks this call.
                errors.insert(0, error)
        raise next((it for it in errors if isinstance(it, TimeUpError)), errors[-1])

    async def point_at(self, time_ms: int, give_up_at: float | None = None) -> Point:
        request, reply = _kv.VersionAtRequest(time_ms=time_ms), _kv.VersionAtResponse
        found = await self.on_any(lambda node: node.call("VersionAt", request, reply, give_up_at))
        return Point(found.version, found.stamp)

    async def resolve(self, transaction: str, give_up_at: float | None = None) -> Point | None:
        request, reply = _kv.ResolveRequest(txn=transaction), _kv.ResolveResponse
        found = await self.on_any(lambda node: node.call("Resolve", request, reply, give_up_at))
        if found.outcome == _kv.OUTCOME_COMMITTED:
            return Point(found.version, found.stamp)
        if found.outcome == _kv.OUTCOME_ABORTED:
            return None
        raise unknown_outcome(transaction, "it began too long ago to tell")

    def keep_until_closed(self, ended: Event) -> None:
        """Sets `ended` when the client is closed, so that the work that waits for it stops."""
        self._closing.add(ended)

    async def close(self) -> None:
        self._is_closed = True
        for ended in list(self._closing):
            ended.set()
        for node in self._nodes:
            await node.close()


def unknown_outcome(transaction: str, why: object) -> OutcomeUnknownError:
    error = OutcomeUnknownError(f"the outcome of transaction {transaction} is unknown: {why}")
    error.transaction = transaction
    return error


def _two_clusters(first: tuple[str, str | None], second: tuple[str, str | None]) -> Error:
    one, other = (f"{address} is of the cluster {name}" for address, name in (first, second))
    return MisconfiguredError(
        f"these nodes belong to different clusters: {one}, and {other}; "
        "give a client the nodes of one cluster"
    )


def _weight(error: Error) -> tuple[bool, bool]:
    """Ranks errors by how informative they are.

    A refusal ranks highest, then a failure to connect, then an answer that is not from a node.
    """
    return not isinstance(error, MisconfiguredError), not isinstance(error, TRANSIENT)


class Backoff:
    """Spaces out the attempts at one operation, and limits how long they go on."""

    def __init__(self, nodes: Nodes) -> None:
        self._runtime, self._limit = nodes.runtime, nodes.limit
        self._deadline = time.monotonic() + nodes.retry_for
        self._pause = 0.0
        self._is_outage = False

    def give_up_at(self) -> float:
        """When to end a call that starts now, if its node is not well.

        Time that the application or conflicts have taken does not count against a call.
        """
        return self._deadline if self._is_outage else time.monotonic() + self._limit

    def note_answer(self) -> None:
        """Says that the cluster is answering again."""
        self._is_outage = False

    def sequencer_wait_ms(self) -> int | None:
        """How long a node may hold a commit back while it has no sequencer."""
        left = self.give_up_at() - time.monotonic()
        return max(round(1000 * left), 0) if left < 2**32 else None

    async def wait(self, error: Error) -> None:
        """Pauses before another try, or else raises `error`."""
        is_over = isinstance(error, TimeUpError) or time.monotonic() >= self._deadline
        if is_over or not isinstance(error, TRANSIENT):
            raise error
        self._is_outage = not isinstance(error, AbortedError)
        if self._pause:
            limit = self._pause if isinstance(error, AbortedError) else OUTAGE_PAUSE
            await self._runtime.sleep(limit * _SYSTEM_RANDOM.uniform(0.5, 1))
        self._pause = min(max(2 * self._pause, FIRST_PAUSE), LONGEST_PAUSE)
