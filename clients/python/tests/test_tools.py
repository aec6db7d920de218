"""Counters, appends, expiry, leases, locks, queues, ranges and versions, in both clients."""

import asyncio
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import ordino


def read(client, key):
    return client.transact(lambda txn: txn.get(key))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_writes_of_every_kind_take_effect_in_the_order_of_the_calls(client):
    def write(target):
        target.put("n", "10")
        target.add("n", 5)
        target.min("n", 12)
        target.add("replaced", 1)
        target.put("replaced", "text")
        target.put("gone/1", "")
        target.delete_range("gone/")
        target.max("gone/2", 3)
        return [target.append("log/", value) for value in "ab"]

    expected = [(b"gone/2", b"3"), (b"n", b"12"), (b"replaced", b"text")]
    with client.begin() as txn:
        appended = write(txn)
        assert txn.get_many(["replaced", "n"]) == [b"text", b"12"]
        assert txn.scan() == expected
        with pytest.raises(ordino.InvalidError, match="only once its transaction has committed"):
            appended[0].key  # noqa: B018
    batch = ordino.Batch()
    appended += write(batch)
    client.execute(writes={"replaced": None}, batch=batch)
    log = [(it.key, value) for it, value in zip(appended, [b"a", b"b"] * 2, strict=True)]
    assert client.transact(lambda txn: txn.scan()) == expected[:1] + log + expected[1:]


def test_threads_add_without_a_conflict_and_stop_at_the_floor(client):
    client.execute(writes={"stock": "30"})

    def buy(_):
        try:
            with client.begin() as txn:
                txn.add("stock", -1, floor=0)
                txn.add("sold", 1)
        except ordino.BoundError:
            return False
        return True

    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(buy, range(50))) == 30
    assert (read(client, "stock"), read(client, "sold")) == (b"0", b"30")


@pytest.mark.parametrize(
    ("write", "error"),
    [
        (lambda txn: txn.add("text", 1), ordino.InvalidError),
        (lambda txn: txn.add("largest", 1), ordino.BoundError),
        (lambda txn: txn.add("n", 1, ceiling=0), ordino.BoundError),
        (lambda txn: txn.add("n", 2**63), ordino.InvalidError),
        (lambda txn: txn.add("n", 1.5), TypeError),
        (lambda txn: txn.put("n", "", ttl=0), ordino.InvalidError),
        (lambda txn: txn.put("n", "", ttl=-1), ordino.InvalidError),
        (lambda txn: txn.put("n", "", ttl=float("nan")), ordino.InvalidError),
        (lambda txn: txn.put("n", "", ttl=float("inf")), ordino.InvalidError),
        (lambda txn: txn.put("n", "", ttl=1, lease=1), ordino.InvalidError),
        (lambda txn: txn.put("n", "", lease=1), ordino.ExpiredError),
        (lambda txn: txn.push("", ""), ordino.InvalidError),
        (lambda txn: txn.require(ordino.Fence("lock", 1)), ordino.ExpiredError),
    ],
)
def test_a_bad_write_applies_nothing(client, write, error):
    client.execute(writes={"text": "ten", "largest": str(2**63 - 1)})
    with pytest.raises(error):
        client.transact(lambda txn: (txn.put("other", ""), write(txn)))
    assert client.transact(lambda txn: txn.scan_keys()) == [b"largest", b"text"]


def test_a_key_expires_and_a_watcher_sees_what_it_held(client):
    with client.watch(previous=True) as watcher:
        started = time.monotonic()
        client.transact(lambda txn: txn.put_json("hold", 7, ttl=timedelta(milliseconds=300)))
        put, expired = next(watcher), next(watcher)
    assert time.monotonic() - started >= 0.3
    assert (put.previous, expired.previous) == ({b"hold": None}, {b"hold": b"7"})
    assert expired.writes == {b"hold": None}


def test_a_lease_keeps_itself_alive_while_a_node_hangs(start, connect):
    store = f"store://{start(role='store').address}"
    nodes = [start(repository=store) for _ in range(2)]
    client, healthy = connect([node.address for node in nodes]), connect(nodes[0].address)
    with pytest.raises(KeyError), client.lease(ttl=4) as lease:
        client.transact(lambda txn: txn.put("member", "", lease=lease))
        nodes[1].freeze()
        healthy.transact(lambda txn: txn.put("timer", "", ttl=7))
        wait_until(lambda: read(healthy, "timer") is None)
        assert read(healthy, "member") == b""
        nodes[1].process.send_signal(signal.SIGCONT)
        assert not lease.has_ended
        raise KeyError
    assert lease.has_ended
    assert read(client, "member") is None


def test_the_lock_of_a_client_that_has_closed_runs_out(start, connect):
    address = start().address
    dying, client = connect(address), connect(address)
    lost = dying.lock("name", ttl=1)
    lost.acquire()
    dying.close()
    with client.lock("name") as lock:
        assert lock.fence > lost.fence
        client.transact(lambda txn: txn.require(lock))
        with pytest.raises(ordino.ExpiredError):
            client.transact(lambda txn: (txn.require(lost), txn.put("key", "")))
        with pytest.raises(TimeoutError):
            client.lock("name", timeout=0.05).acquire()
    with client.lock("name", timeout=0) as shared:
        with pytest.raises(TimeoutError):
            shared.acquire()
        assert read(client, "key") is None


def test_threads_take_turns_at_a_lock_whether_or_not_they_share_its_object(client):
    shared = client.lock("name")

    def increment(number):
        with shared if number % 2 else client.lock("name"):
            client.execute(writes={"count": str(int(read(client, "count") or 0) + 1)})

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(increment, range(30)))
    assert read(client, "count") == b"30"


def test_a_cancelled_waiter_leaves_the_line(start):
    async def main(address):
        async with await ordino.aio.connect(address) as db:
            async with db.lock("name"):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(db.lock("name", ttl=3600).acquire(), 0.5)
            async with db.lock("name", timeout=30) as lock:
                assert lock.fence

    asyncio.run(main(start().address))


def test_a_job_whose_claim_runs_out_is_done_once(client):
    queue = client.queue("jobs")
    assert queue.claim(0.05) is None
    client.transact(lambda txn: txn.push(queue, "work"))
    slow, second = queue.claim(ttl=0.2), queue.claim()
    assert (slow.value, second.value) == (b"work", b"work")

    def finish(job):
        client.transact(lambda txn: (txn.acknowledge(job), txn.add("done", 1)))

    with pytest.raises(ordino.ExpiredError):
        finish(slow)
    finish(second)
    assert (read(client, "done"), queue.claim(0)) == (b"1", None)


@pytest.mark.parametrize("reverse", [False, True])
def test_ranges_pages_and_versions(client, reverse):
    keys = [b"k/%d" % number for number in range(6)]
    version = client.execute(writes=dict.fromkeys([*keys, b"l"], "")).point.version
    pages, cursor = [], None
    while cursor or not pages:
        page = client.begin().page("k/", limit=3, cursor=cursor, reverse=reverse)
        pages.append([(entry.key, entry.version) for entry in page.entries])
        cursor = page.cursor
    expected = [(key, version) for key in sorted(keys, reverse=reverse)]
    assert pages == [expected[:3], expected[3:]]

    with client.begin() as txn:
        assert txn.get_entry("l") == ordino.Entry(key=b"l", value=b"", version=version)
        assert (txn.count(start="k/2", end="k/5"), txn.count("k/", limit=0)) == (3, 0)
        assert txn.delete_range("k/", start="k/2") == 4
    answer = client.execute(
        conditions=[ordino.has_version("l", version), ordino.has_version("k/0", 0)],
        reads=["l", "k/5"],
        counts=["k/"],
        key_scans=[ordino.Range(start="k/1")],
    )
    assert (answer.failed_conditions, answer.versions) == ([1], [version, 0])
    assert (answer.counts, answer.keys) == ([2], [[b"k/1", b"l"]])
