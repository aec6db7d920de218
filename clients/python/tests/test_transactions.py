import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

import ordino


def increment(txn):
    count = txn.get_json("counter", 0) + 1
    txn.put_json("counter", count)
    return count


def test_strings_bytes_and_json_read_back(client):
    with client.begin() as txn:
        txn.put("olá", "mundo")
        txn.put(b"\xff", bytearray(b"\x00\xfe"))
        txn.put("empty", "")
        txn.put_json("json", {"é": [1, None]})
        txn.put("gone", "soon")
        txn.delete("gone")
    txn = client.begin(read_only=True)
    keys = ["olá".encode(), b"\xff", "empty", "gone", "empty"]
    assert txn.get_many(keys) == [b"mundo", b"\x00\xfe", b"", None, b""]
    assert (txn.get_string("olá"), txn.get_string("gone")) == ("mundo", None)
    assert (txn.get_json("json"), txn.get_json("gone", 7)) == ({"é": [1, None]}, 7)
    for read in [txn.get_string, txn.get_json]:
        with pytest.raises(ordino.InvalidError, match="cannot convert the value of b'"):
            read(b"\xff")
    with pytest.raises(ordino.ReadOnlyError):
        txn.put("a", "b")


def test_reads_see_the_snapshot_and_own_writes_over_any_number_of_pages(client):
    data = {b"%04d" % number: bytes([number % 256]) * 3000 for number in range(2500)}
    client.execute(writes=data)
    txn = client.begin(isolation="snapshot")
    client.execute(writes={"0000": None})
    for number in range(2400, 3000):
        txn.put(b"%04d" % number, "mine")
        data[b"%04d" % number] = b"mine"
    entries = list(data.items())

    assert txn.get_many(data) == list(data.values())
    assert txn.scan() == entries
    assert txn.scan(end="2000", reverse=True, limit=1500) == entries[1999:499:-1]
    assert txn.scan("1", start="15", limit=499) == entries[1500:1999]
    assert len(list(txn.scan_pages())) > 3
    assert txn.scan(limit=0) == txn.scan(end="") == txn.scan("1", start="2") == []
    txn.put("0000", "mine")
    with pytest.raises(ordino.ConflictError) as conflict:
        txn.commit()
    assert conflict.value.key == b"0000"


@pytest.mark.parametrize(
    ("isolation", "mode", "release", "commits"),
    [
        ("serializable", None, False, False),
        ("serializable", "peek", False, True),
        ("serializable", None, True, True),
        ("snapshot", None, False, True),
        ("snapshot", "for_update", False, False),
    ],
)
def test_options_reach_the_node(client, isolation, mode, release, commits):
    txn = client.begin(isolation=isolation)
    txn.get("counter", mode=mode)
    if release:
        txn.release_reads()
    client.transact(increment)
    txn.put("other", "")
    if commits:
        assert txn.commit() == client.resolve(txn.id())
    else:
        with pytest.raises(ordino.ConflictError):
            txn.commit()
        assert client.resolve(txn.id()) is None


def test_an_exception_rolls_back_and_is_not_retried(start, connect):
    client, runs = connect(start("--max-transactions=5", "--idle-timeout=1h").address), []

    def fail(txn):
        runs.append(increment(txn))
        raise ordino.UnavailableError("of some other call")

    for _ in range(20):
        with pytest.raises(ordino.UnavailableError):
            client.transact(fail)
    with pytest.raises(KeyError), client.begin() as txn:
        increment(txn)
        raise KeyError
    with pytest.raises(ordino.InvalidError, match="has ended"):
        txn.put("late", "")
    assert runs == [1] * 20


def test_concurrent_increments_each_take_effect_once(client):
    with ThreadPoolExecutor(4) as threads:
        counts = threads.map(lambda _: client.transact(increment), range(100))
    assert sorted(counts) == list(range(1, 101))


def test_bad_input_is_an_error_at_once_and_applies_nothing(client, connect, start):
    for key, size in [("", 1), ("large", 3 << 20), ("huge", 40 << 20)]:
        with pytest.raises(ordino.InvalidError, match=r"limit|at least"):
            client.transact(lambda txn, k=key, n=size: [txn.put("fine", ""), txn.put(k, bytes(n))])
    for mistake in [
        lambda txn: txn.put("number", 5),
        lambda txn: txn.put("nothing", None),
        lambda txn: txn.get_many("one key"),
        lambda txn: txn.scan(revrese=True),
    ]:
        with pytest.raises(TypeError):
            client.transact(mistake)
    with pytest.raises(TypeError):
        client.begin(readonly=True)
    with pytest.raises(ordino.InvalidError):
        client.begin(isolation="strong")
    with pytest.raises(ordino.InvalidError):
        client.begin(at=0, after=0)
    assert client.transact(lambda txn: txn.scan()) == []

    with pytest.raises(ordino.InvalidError):
        connect([])
    with pytest.raises(ordino.InvalidError):
        connect("no port")
    with pytest.raises(ordino.MisconfiguredError):
        connect(start(role="store").address)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ordino.UnavailableError):
            connect(f"127.0.0.1:{deaf.getsockname()[1]}")


def test_a_node_that_hangs_is_left_for_another(two_nodes, connect):
    client = connect([node.address for node in two_nodes])
    assert [client.transact(increment) for _ in range(4)] == [1, 2, 3, 4]
    two_nodes[0].freeze()
    assert [client.transact(increment) for _ in range(4)] == [5, 6, 7, 8]


def test_a_commit_that_no_node_can_settle_is_unknown(start, connect):
    server = start()
    txn = connect(server.address, retry_for=0.3).begin()
    txn.put("key", "value")
    server.kill()
    with pytest.raises(ordino.OutcomeUnknownError) as unknown:
        txn.commit()
    assert unknown.value.transaction == txn.id()


def test_the_blocking_client_refuses_an_async_function(start):
    async def body(txn):
        txn.put("key", "value")

    with ordino.connect(start().address) as client, pytest.raises(TypeError, match="aio"):
        client.transact(body)


def test_tasks_can_share_a_transaction_and_be_cancelled(start):
    async def main():
        async with await ordino.aio.connect(start().address) as client:
            await client.transact(lambda txn: [txn.put(str(n), str(n)) for n in range(50)])
            txn = await client.begin()
            found = await asyncio.gather(*(txn.get_json(str(n)) for n in range(50)))
            assert found == list(range(50))

            read = asyncio.create_task(txn.get("1"))
            await asyncio.sleep(0)
            read.cancel()
            with pytest.raises(asyncio.CancelledError):
                await read
            with pytest.raises(ordino.Error, match="interrupted"):
                await txn.get("2")

            async def impatient(txn):
                async with asyncio.timeout(0):
                    await txn.get("1")

            with pytest.raises(TimeoutError):
                await client.transact(impatient)

    asyncio.run(main())
