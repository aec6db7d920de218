"""Single calls, commit points, timeouts of watchers, the forms of asyncio, and `help()`."""

import asyncio
import inspect
import pydoc

import pytest

import ordino


def test_each_single_call_is_a_transaction(client):
    first = client.put("a/1", "one")
    second = client.put_json("a/2", {"é": 2})
    assert (client.get("a/1"), client.get("a/3"), client.get("a/2", at=first)) == (
        b"one",
        None,
        None,
    )
    assert (client.get_json("a/2"), client.get_json("a/3", 3)) == ({"é": 2}, 3)
    assert client.scan("a/", limit=1) == [(b"a/1", b"one")]
    with pytest.raises(ordino.InvalidError, match="cannot convert the value of b'a/1'"):
        client.scan_json("a/")
    assert first < second < client.delete("a/1")
    assert (
        client.scan_json("a/")
        == client.transact(lambda txn: txn.scan_json())
        == [(b"a/2", {"é": 2})]
    )
    with client.lease() as lease:
        client.put("leased", "", lease=lease)
    assert client.get("leased") is None


def test_transact_can_give_its_commit(client):
    result, point = client.transact_with_point(lambda txn: txn.put("k", "1") or "result")
    assert (result, point.version) == ("result", client.history("k")[0].version)
    assert client.transact_with_point(lambda txn: txn.get("k")) == (b"1", point)
    with pytest.raises(ordino.InvalidError, match="rolled"):
        client.transact_with_point(lambda txn: txn.rollback())


def test_a_watcher_that_times_out_loses_nothing(client):
    with client.watch() as watcher:
        assert [watcher.next(timeout=seconds) for seconds in (0, 0.05, 1.2)] == [None] * 3
        points = [client.put("k", value) for value in "abc"]
        assert [watcher.next(60).point, next(watcher).point, watcher.next().point] == points
    with pytest.raises(ordino.InvalidError, match="closed"):
        watcher.next(1)


def test_asyncio_needs_no_await_before_a_block_or_a_loop(start):
    async def main(address):
        async with ordino.aio.connect(address) as db:
            async with db.begin() as txn:
                txn.put("k", "committed")
            with pytest.raises(KeyError):
                async with db.begin() as txn:
                    txn.put("k", "rolled back")
                    raise KeyError
            async for change in db.watch(after=0):
                assert change.writes == {b"k": b"committed"}
                break
            async with db.watch() as watcher:
                await db.delete("k")
                assert (await anext(watcher)).writes == {b"k": None}
            txn = await asyncio.create_task(db.begin())
            assert await txn.get("k") is None

    asyncio.run(main(start().address))


@pytest.mark.parametrize("module", [ordino, ordino.aio])
def test_help_shows_every_option(module):
    shown = [module.connect, module.open, module.Client, module.Transaction, ordino.Batch]
    assert not [it for it in shown if "**options" in pydoc.render_doc(it)]
    parameters = inspect.signature(module.Client.transact).parameters
    assert (parameters["read_only"].default, parameters["at"].default) == (False, None)


def test_the_defaults_that_help_shows_can_be_passed(start):
    def call(function, *arguments):
        parameters = inspect.signature(function).parameters.values()
        return function(
            *arguments, **{it.name: it.default for it in parameters if it.kind == it.KEYWORD_ONLY}
        )

    for db in call(ordino.connect, start().address), call(ordino.open, "memory:"):
        with db:
            db.put("k", "1")
            assert call(db.transact, lambda txn: call(txn.scan)) == [(b"k", b"1")]
