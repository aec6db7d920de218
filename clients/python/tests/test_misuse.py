"""Mistakes that must end in an error, and never in a transaction that is half done."""

import asyncio
import contextlib
import functools
import threading
from datetime import datetime

import pytest

import ordino


def stored(client):
    return dict(client.transact(lambda txn: txn.scan()))


def test_a_sibling_task_has_each_write_committed_or_refused(start):
    async def main():
        async with await ordino.aio.connect(start().address) as client:
            for pauses in range(40):
                accepted, tasks = [], []

                async def sibling(txn, name=f"{pauses}/", pauses=pauses, accepted=accepted):
                    with contextlib.suppress(ordino.Error):
                        await txn.get("k")
                        for part in "ab":
                            txn.put(name + part, "")
                            accepted.append((name + part).encode())
                            for _ in range(pauses % 20):
                                await asyncio.sleep(0)
                            if pauses >= 20:
                                await txn.get("other")

                async def failing(txn):
                    await txn.get("k")
                    raise KeyError

                async def body(txn, sibling=sibling, tasks=tasks):
                    tasks.append(asyncio.create_task(sibling(txn)))
                    with contextlib.suppress(KeyError):
                        await asyncio.gather(tasks[0], failing(txn))

                await client.transact(body)
                await tasks[0]
                found = await client.transact(lambda txn, name=f"{pauses}/": txn.scan(name))
                assert [key for key, _ in found] == accepted

    asyncio.run(main())


def test_threads_that_share_a_transaction_have_each_write_committed_or_refused(start):
    def write(txn, name, accepted, has_begun):
        with contextlib.suppress(ordino.Error):
            for number in range(20_000):
                txn.put(key := f"{name}/{number}".encode(), "")
                accepted.add(key)
                if number % 100 == 0:
                    txn.scan("none")
                    has_begun.set()

    with ordino.connect(start().address) as client:
        accepted = set()
        for attempt in range(5):
            txn, has_begun = client.begin(), threading.Event()
            threads = [
                threading.Thread(target=write, args=(txn, (attempt, it), accepted, has_begun))
                for it in range(3)
            ]
            for thread in threads:
                thread.start()
            has_begun.wait()
            txn.commit()
            for thread in threads:
                thread.join()
        assert set(stored(client)) == accepted


def generator(txn):
    txn.put("k", "1")
    yield


async def async_generator(txn):
    txn.put("k", "1")
    yield


async def coroutine(txn):
    txn.put("k", "1")


async def forgets_to_await(txn):
    return coroutine(txn)


def writes_and_then_returns_a_generator(txn):
    txn.put("other", "1")
    return generator(txn)


class Shop:
    def __init__(self, txn):
        self.txn = txn

    def restock(self):
        yield self.txn.put("k", "1")


def with_arguments(*arguments):
    yield arguments[0].put("k", "1")


NEVER_RUN = [
    lambda txn: txn.put("other", "1") or Shop(txn).restock(),
    lambda txn: txn.put("other", "1") or with_arguments(txn),
    lambda txn: txn.put("other", "1") or filter(lambda key: txn.put(key, "1"), "ab"),
    generator,
    async_generator,
    forgets_to_await,
    writes_and_then_returns_a_generator,
    contextlib.contextmanager(generator),
    contextlib.asynccontextmanager(async_generator),
    functools.partial(generator),
    lambda txn: (txn.put(key, "1") for key in "ab"),
    lambda txn: map(txn.delete, "ab"),
]


@pytest.mark.parametrize("body", NEVER_RUN)
def test_a_body_that_has_not_run_is_a_type_error(start, body):
    address = start().address

    async def with_asyncio():
        async with await ordino.aio.connect(address) as client:
            await client.transact(body)

    with pytest.raises(TypeError):
        asyncio.run(with_asyncio())
    with ordino.connect(address) as client:
        with pytest.raises(TypeError):
            client.transact(body)
        assert stored(client) == {}


def test_a_time_in_place_of_a_version_is_explained(start):
    with ordino.connect(start().address) as client, pytest.raises(TypeError, match="a version"):
        client.transact(lambda txn: txn.get("k"), at=datetime.now())


def test_a_body_may_return_a_generator_over_what_it_has_read(start):
    with ordino.connect(start().address) as client:
        client.execute(writes={"k": "1"})
        assert list(client.transact(lambda txn: (key for key, _ in txn.scan()))) == [b"k"]
        assert list(client.transact(lambda txn: zip([], txn.get_many([]), strict=True))) == []


def test_a_nested_write_before_the_first_read_is_not_blamed_for_a_rivals_commit(start):
    def outer(txn):
        client.execute(writes={"k": "exists"})
        runs.append(txn.get("k"))
        if len(runs) == 1:
            rival = threading.Thread(target=lambda: client.execute(writes={"k": "rival"}))
            rival.start()
            rival.join()
        txn.put("k", "outer")

    runs = []
    with ordino.connect(start().address) as client:
        client.transact(outer)
        assert (len(runs), stored(client)) == (2, {b"k": b"outer"})


@pytest.mark.parametrize("way", ["transact", "execute", "two deep"])
def test_a_nested_write_to_what_the_outer_one_read_is_an_error_at_once(client, way):
    def inner(_=None):
        client.transact(lambda txn: txn.put("k", "inner"))

    def outer(txn):
        assert not runs
        runs.append(txn.get("k"))
        if way == "execute":
            client.execute(writes={"k": "inner"})
        elif way == "two deep":
            client.transact(inner)
        else:
            inner()
        txn.put("other", "outer")

    runs = []
    with pytest.raises(ordino.InvalidError, match=r"nested in this one .* b'k'"):
        client.transact(outer)
    assert stored(client) == {b"k": b"inner"}


def test_a_nested_write_through_another_client_is_repeated_only_once(start, connect):
    address, runs = start().address, []
    client, other = connect(address), connect(address)

    def outer(txn):
        assert len(runs) < 2
        runs.append(txn.get("k"))
        other.execute(writes={"k": "inner"})
        txn.put("k", "outer")

    with pytest.raises(ordino.InvalidError, match="nested"):
        client.transact(outer)


def test_nesting_on_other_keys_works(client):
    def outer(txn):
        txn.get("k")
        client.transact(lambda inner: inner.put("audit", "inner"))
        txn.put("k", "outer")

    client.transact(outer)
    assert stored(client) == {b"audit": b"inner", b"k": b"outer"}


def test_a_rollback_during_a_commit_never_gets_another_transactions_answer(monkeypatch):
    with ordino.open("memory:") as client:
        txn = client.begin()
        txn.put("lost", "")
        # This leaves a stream whose last transaction has committed.
        client.put("kept", "")
        channel, checks = txn._channel, []

        def check_and_then_roll_back(check=channel.check):
            check()
            if txn._inner._is_sealed and not checks:
                checks.append(txn.rollback())

        monkeypatch.setattr(channel, "check", check_and_then_roll_back)
        with pytest.raises(ordino.AbortedError):
            txn.commit()
        assert stored(client) == {b"kept": b""}
