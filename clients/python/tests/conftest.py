"""Starts real nodes on loopback. `scripts/test` builds the command and runs these tests."""

import asyncio
import inspect
import json
import os
import signal
import subprocess
import threading
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import ordino

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[3] / "target"))
ORDINO = TARGET / "debug" / "ordino"


class Server:
    def __init__(self, role, repository, listen, *flags):
        command = [ORDINO, role, "--json", f"--listen={listen}", f"--repository={repository}"]
        self.process = subprocess.Popen([*command, *flags], stdout=subprocess.PIPE, env={})
        with self.process.stdout as output:
            self.address = json.loads(output.readline())["listen"]

    def freeze(self):
        """Returns once every thread has stopped, which can be some time after the signal."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def start():
    """Gives a function that starts a server. By default, each server has its own store."""
    servers = []

    def start(*flags, role="serve", repository="memory:", listen="127.0.0.1:0"):
        servers.append(Server(role, repository, listen, *flags))
        return servers[-1]

    yield start
    for server in servers:
        server.kill()


@pytest.fixture
def two_nodes(start):
    store = f"store://{start(role='store').address}"
    return [start("--ordering=lock", role="node", repository=store) for _ in range(2)]


class Bridge:
    """Wraps an `ordino.aio` object in blocking calls, so that one test covers both clients."""

    def __init__(self, loop, inner):
        self._loop, self._inner = loop, inner

    def __getattr__(self, name):
        member = getattr(self._inner, name)
        return (lambda *a, **k: self._call(member, *a, **k)) if callable(member) else member

    def _call(self, function, *arguments, **options):
        async def call():
            result = function(*arguments, **options)
            if inspect.isasyncgen(result):
                return [item async for item in result]
            return await result if inspect.isawaitable(result) else result

        result = asyncio.run_coroutine_threadsafe(call(), self._loop).result(timeout=120)
        aio = ordino.aio
        bridged = aio.Client | aio.Transaction | aio.Watcher | aio.Lease | aio.Lock | aio.Queue
        return Bridge(self._loop, result) if isinstance(result, bridged) else result

    def transact(self, body, **options):
        def attempt(txn):
            return asyncio.to_thread(body, Bridge(self._loop, txn))

        return self._call(self._inner.transact, attempt, **options)

    def __enter__(self):
        return self.__getattr__("__aenter__")()

    def __exit__(self, *raised):
        return self.__getattr__("__aexit__")(*raised)

    def __iter__(self):
        return self

    def __next__(self):
        if (item := self._call(anext, self._inner, None)) is None:
            raise StopIteration
        return item


@pytest.fixture(params=["blocking", "asyncio"])
def library(request):
    """The module `ordino`, or `ordino.aio` behind a bridge. It closes the clients that it opens."""
    loop, clients = asyncio.new_event_loop(), []
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    module = ordino if request.param == "blocking" else Bridge(loop, ordino.aio)

    def call(name, *arguments, **options):
        clients.append(getattr(module, name)(*arguments, **options))
        return clients[-1]

    yield SimpleNamespace(connect=partial(call, "connect"), open=partial(call, "open"))
    for client in clients:
        client.close()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture(params=["grpcio", "native"])
def connect(request, library):
    return partial(library.connect, transport=request.param)


@pytest.fixture(params=["grpcio", "native", "embedded"])
def client(request, start, library):
    if request.param == "embedded":
        return library.open("memory:")
    return library.connect(start().address, transport=request.param)
