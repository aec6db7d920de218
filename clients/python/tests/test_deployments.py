"""Nodes that are far away, cut off from their store, or part of another cluster."""

import asyncio
import contextlib
import socket
import threading
import time

import pytest

import ordino


class Proxy:
    """Forwards TCP to `address` after `delay` seconds. It holds data while `flowing` is clear."""

    def __init__(self, address, delay=0.0):
        self.flowing = threading.Event()
        self.flowing.set()
        self._target, self._delay = ("127.0.0.1", int(address.split(":")[1])), delay
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(self._target)
                for pair in ends, ends[::-1]:
                    threading.Thread(target=self._pump, args=pair, daemon=True).start()

    def _pump(self, source, sink):
        with source, contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                time.sleep(self._delay)
                self.flowing.wait()
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.flowing.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


def test_nodes_of_two_clusters_are_refused(start, connect):
    addresses = [start().address, start().address]
    with pytest.raises(ordino.MisconfiguredError, match="different clusters") as refusal:
        connect(addresses)
    assert all(address in str(refusal.value) for address in addresses)


def test_a_node_of_another_cluster_that_answers_later_is_refused(start, connect):
    first, second = start(), start()
    with contextlib.closing(Proxy(second.address)) as late:
        late.flowing.clear()
        client = connect([first.address, late.address])
        late.flowing.set()
        first.kill()
        for call in lambda: client.transact(lambda txn: txn.put("k", "1")), client.begin:
            with pytest.raises(ordino.MisconfiguredError) as refusal:
                call()
            assert first.address in str(refusal.value)
            assert late.address in str(refusal.value)
    assert connect(second.address).transact(lambda txn: txn.get("k")) is None


def test_a_client_follows_its_node_to_a_store_that_is_new(start, connect):
    old, new = start(), start()
    with contextlib.closing(Proxy(old.address)) as route:
        client = connect(route.address)
        route._target = ("127.0.0.1", int(new.address.split(":")[1]))
        old.kill()
        client.transact(lambda txn: txn.put("k", "1"))
        assert client.execute(reads=["k"]).values == [b"1"]


def test_a_node_that_is_cut_off_from_the_store_stalls_a_client_once(start, connect):
    store = start(role="store").address
    flags = "--ordering=lock", "--timeout=1s"
    with contextlib.closing(Proxy(store)) as route:
        well, cut_off = (
            start(*flags, role="node", repository=f"store://{it}") for it in (store, route.address)
        )
        client, runs, calls = connect([well.address, cut_off.address]), [], 0
        route.flowing.clear()
        until = time.monotonic() + 8
        while time.monotonic() < until:
            client.transact(lambda txn: (runs.append(1), txn.get("k")))
            calls += 1
            time.sleep(0.01)
        assert len(runs) == calls + 1

        route.flowing.set()
        well.kill()
        client.transact(lambda txn: txn.put("k", "1"))


def test_a_watcher_that_is_polled_faster_than_the_round_trip_delivers(start):
    async def main(node, far):
        async with await ordino.aio.connect(far) as client, await ordino.aio.connect(node) as near:
            watcher, seen = await client.watch(), []
            # The first commit takes several messages.
            commits = [dict.fromkeys([b"a", b"b", b"c"], b"x" * 700_000), {b"d": b""}]
            for writes in commits:
                await asyncio.sleep(0)
                with contextlib.suppress(TimeoutError):
                    seen.append((await asyncio.wait_for(anext(watcher), 0.001)).writes)
                await near.execute(writes=writes)
            deadline = time.monotonic() + 30
            while len(seen) < 2 and time.monotonic() < deadline:
                with contextlib.suppress(TimeoutError):
                    seen.append((await asyncio.wait_for(anext(watcher), 0.01)).writes)
            assert [list(writes) for writes in seen] == [list(writes) for writes in commits]
            assert watcher.cursor.version == 2

    node = start().address
    with contextlib.closing(Proxy(node, delay=0.05)) as route:
        asyncio.run(main(node, route.address))


def test_a_kept_stream_follows_its_node_into_a_new_cluster(start, connect):
    store = start(role="store")
    node = start("--ordering=lock", role="node", repository=f"store://{store.address}")
    db = connect(node.address)
    db.put("k", "old")
    store.kill()
    start(role="store", listen=store.address)
    assert db.transact(lambda txn: txn.get("k")) is None
    assert db.put("k", "new").version == 1
    assert connect(node.address).get("k") == b"new"
