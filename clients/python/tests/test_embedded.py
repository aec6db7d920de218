"""What only an embedded node has. The tests that take `client` run on an embedded node too."""

import subprocess
import sys
import threading
import time

import pytest

import ordino


def test_a_file_keeps_its_data_and_is_free_after_a_close(library, tmp_path):
    db = library.open(f"file:{tmp_path}")
    db.put("k", "1")
    left_open, watcher = db.begin(), db.watch()
    with pytest.raises(ordino.Error):
        library.open(f"file:{tmp_path}")
    db.close()
    assert library.open(f"file:{tmp_path}").get("k") == b"1"
    for call in lambda: left_open.get("k"), lambda: watcher.next(60), db.begin:
        with pytest.raises(ordino.Error):
            call()


@pytest.mark.parametrize("ordering", ["lock", "sequencer"])
def test_an_embedded_node_shares_a_cluster_with_remote_ones(library, start, ordering):
    store = f"store://{start(role='store').address}"
    remote = library.connect(start(f"--ordering={ordering}", role="node", repository=store).address)
    db = library.open(store, ordering=ordering, sequencer="127.0.0.1:0", history=900)
    for number in range(20):
        remote.put_json("k", number)
        assert db.transact(lambda txn: [txn.get("other"), txn.get_json("k")]) == [None, number]
    db.put("k", "embedded")
    assert remote.get("k") == b"embedded"


def test_cached_reads_conflict_and_see_own_writes_as_other_reads_do():
    with ordino.open("memory:") as db:
        db.execute(writes={"a": "1", "b": "1", "é": ""})
        assert db.transact(lambda txn: txn.get_many(["a", "b", "é", "absent"]))[3] is None
        for release in False, True:
            txn = db.begin()
            assert txn._channel.cached("é") == b"", "the read is not answered from memory"
            if release:
                txn.release_reads()
            before = txn.get("a")
            db.put("a", before + b"1")
            assert [txn.get(it) for it in ("a", b"b", bytearray(b"b"), "absent")] == [
                before,
                b"1",
                b"1",
                None,
            ]
            txn.add("b", 1)
            with pytest.raises(ordino.ConflictError):
                txn.commit()

        for write, expected in (
            (lambda txn: txn.add("b", 1), b"2"),
            (lambda txn: txn.delete("b"), None),
        ):
            txn = db.begin()
            write(txn)
            assert [txn.get("b"), txn.get("b")] == [expected, expected]

        ended = db.begin()
        ended.commit()
        with db.begin(), pytest.raises(ordino.InvalidError, match="has ended"):
            ended.get("b")


def test_a_wait_lets_other_threads_run():
    with ordino.open("memory:") as db:
        pusher = threading.Timer(0.1, lambda: db.transact(lambda txn: txn.push("jobs", "late")))
        pusher.start()
        assert db.queue("jobs").claim(20).value == b"late"
        pusher.join()


def test_an_idle_transaction_is_rolled_back():
    with ordino.open("memory:", idle_timeout=0.05) as db:
        db.put("k", "1")
        txn, deadline = db.begin(), time.monotonic() + 60
        with pytest.raises(ordino.AbortedError):
            while time.monotonic() < deadline:
                time.sleep(0.2)
                txn.get("k")


@pytest.mark.parametrize(
    ("url", "options", "error", "why"),
    [
        ("reddis://host", {}, ordino.MisconfiguredError, "unknown scheme"),
        ("redis://host/database", {}, ordino.MisconfiguredError, "database number"),
        ("memory:", {"namespace": "two words"}, ordino.InvalidError, "namespace"),
        ("memory:", {"sequencer": "here"}, ordino.InvalidError, "IP address"),
        ("memory:", {"ordering": "none"}, ordino.InvalidError, "ordering"),
        ("memory:", {"cache_bytes": -1}, ordino.InvalidError, "cache_bytes"),
        ("memory:", {"timeout": 0}, ordino.InvalidError, "timeout"),
        ("memory:", {"histroy": 1}, TypeError, "no option 'histroy'"),
    ],
)
def test_a_bad_setting_is_named(library, url, options, error, why):
    with pytest.raises(error, match=why):
        library.open(url, **options)


def test_the_client_works_without_the_native_part(start):
    program = f"""
import sys
sys.modules["ordino_native"] = None
import ordino, pytest
db = ordino.connect({start().address!r})
db.put("k", "1")
assert db.get("k") == b"1"
with pytest.raises(ordino.MisconfiguredError, match="pip install"):
    ordino.open("memory:")
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
