"""Watching, time travel and `execute`."""

import itertools
import threading
import time
from datetime import UTC, datetime

import pytest

import ordino


def test_a_watcher_gives_whole_commits_and_outlives_its_node(two_nodes, connect):
    writer = connect(two_nodes[1].address)
    clients = connect([node.address for node in two_nodes])
    # Each node gets one watcher.
    watchers = [clients.watch("a/") for _ in two_nodes]
    large = {b"a/%d" % number: bytes([number]) * (1 << 20) for number in range(6)}
    commits = [{b"a/1": b""}, large, {b"a/1": None}]
    points = []
    for writes in commits:
        points.append(writer.execute(writes={**writes, b"b": b"unwatched"}).point)
        if writes is large:
            two_nodes[0].kill()
    expected = [ordino.Change(point=p, writes=w) for p, w in zip(points, commits, strict=True)]
    for watcher in watchers:
        assert list(itertools.islice(watcher, 3)) == expected
        assert watcher.cursor == points[-1]

    with clients.watch("a/", after=points[1], progress=True) as resumed:
        assert [next(resumed).writes for _ in range(2)] == [commits[2], {}]
    assert list(resumed) == []


def test_closing_a_watcher_ends_the_wait(client):
    watcher = client.watch()
    closer = threading.Timer(0.2, watcher.close)
    closer.start()
    assert list(watcher) == []
    closer.join()


def test_the_past_can_be_read_by_version_and_by_time(client):
    first = client.execute(writes={"key": "one"}).point
    time.sleep(0.005)
    between = datetime.now()
    time.sleep(0.005)
    second = client.execute(writes={"key": None}).point

    assert client.version_at(between) == client.version_at(between.astimezone(UTC)) == first
    for at in [first, first.version]:
        assert client.transact(lambda txn: txn.scan(), at=at) == [(b"key", b"one")]
    assert client.transact(lambda txn: txn.get("key"), after=second) is None
    newer, older = client.history("key")
    assert (newer.version, newer.value, older.value) == (second.version, None, b"one")
    assert older.time < between.astimezone(UTC) < newer.time
    assert client.history("key", limit=1) == [newer]
    assert client.history("never") == []
    with pytest.raises(ordino.OutOfRangeError):
        client.begin(at=ordino.Point(first.version, 1))


def test_a_version_that_is_gone_names_the_oldest_that_is_not(start, connect):
    client = connect(start("--history=100ms").address)
    last = client.execute(writes={"key": "value"}).point
    deadline = time.monotonic() + 60
    with pytest.raises(ordino.OutOfRangeError) as gone:
        while time.monotonic() < deadline:
            client.begin(at=0).rollback()
    assert gone.value.oldest_version == last.version
    with pytest.raises(ordino.OutOfRangeError) as gone:
        client.watch(after=0)
    assert client.watch(after=gone.value.oldest_version).cursor == last


def test_a_repeat_of_execute_gets_the_first_answer(client):
    claim = {
        "conditions": [ordino.absent("seat")],
        "reads": ["seat"],
        "writes": {"seat": "ana"},
    }
    first = client.execute(**claim, idempotency_key="order 7")
    again = client.execute(**claim, idempotency_key="order 7")
    assert (first.applied, first.values, first.repeated) == (True, [None], False)
    assert (again.applied, again.values, again.repeated) == (True, [None], True)
    assert again.point == first.point

    conditions = [ordino.exists("seat"), ordino.equals("seat", "bo"), ordino.absent("seat")]
    late = client.execute(**{**claim, "conditions": conditions})
    assert (late.applied, late.failed_conditions, late.values) == (False, [1, 2], [b"ana"])
    with pytest.raises(ordino.InvalidError, match="different request"):
        client.execute(writes={"seat": "bo"}, idempotency_key="order 7")


def test_execute_works_after_an_idle_spell_longer_than_the_history(start, connect):
    client = connect(start("--history=100ms").address)
    first = client.execute(writes={"key": "one"}).point
    client.transact(lambda txn: txn.delete("key"))
    with pytest.raises(ordino.OutOfRangeError):
        for _ in range(6000):
            client.begin(at=first).rollback()
            time.sleep(0.01)
    assert client.execute(writes={"key": "two"}).applied
