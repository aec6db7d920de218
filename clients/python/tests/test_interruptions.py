"""Ctrl-C, gevent, forks, and a cluster that stops answering."""

import subprocess
import sys
from pathlib import Path

import pytest

import ordino


@pytest.mark.parametrize("kind", ["grpcio", "native", "embedded"])
@pytest.mark.parametrize(
    "scenario",
    [
        "ctrl_c",
        "no_lock_in_the_main_thread",
        "greenlets",
        "greenlets_with_real_threads",
        "exit_without_closing",
        "fork",
    ],
)
def test_a_program_survives(start, scenario, kind):
    store = f"store://{start(role='store').address}"
    node = start("--ordering=lock", role="node", repository=store)
    program = [sys.executable, Path(__file__).with_name("interruptions.py")]
    subprocess.run([*program, scenario, kind, node.address, store], check=True, timeout=180)


WRITES = [
    lambda db: db.put("k", "late"),
    lambda db: db.transact(lambda txn: txn.put("k", txn.get("k") or "late")),
    lambda db: db.execute(writes={"k": "late"}),
]


# The nodes in these tests would wait for an hour, so only `retry_for` can end the calls.
def test_retry_for_ends_a_commit_that_has_no_sequencer_and_nothing_is_applied(start, connect):
    store = f"store://{start(role='store').address}"
    address = start("--timeout=1h", role="node", repository=store).address
    db = connect(address, retry_for=1)
    for write in WRITES:
        with pytest.raises(ordino.UnavailableError, match="cannot reach a sequencer"):
            write(db)
    start(role="sequencer", repository=store)
    connect(address).put("other", "")
    assert db.get("k") is None


@pytest.mark.parametrize("frozen", ["store", "node"])
def test_retry_for_ends_the_calls_that_get_no_answer(start, connect, frozen):
    store = start(role="store")
    node = start(
        "--timeout=1h", "--ordering=lock", role="node", repository=f"store://{store.address}"
    )
    db = connect(node.address, retry_for=0.5)
    with connect(node.address).begin() as txn:
        txn.put("k", "early")
    (store if frozen == "store" else node).freeze()
    for call in lambda db: db.get("k"), lambda db: db.begin(), WRITES[1], WRITES[2]:
        with pytest.raises(ordino.UnavailableError, match="retry_for has passed"):
            call(db)


def test_retry_for_leaves_a_long_wait_on_a_healthy_node_alone(start, connect):
    db = connect(start().address, retry_for=0.1)
    assert db.queue("empty").claim(1.5) is None
    assert db.watch().next(2.5) is None


def test_a_kept_stream_that_its_node_has_closed_is_replaced(start, connect):
    server = start()
    db = connect(server.address)
    db.put("k", "1")
    assert db.get("k") == b"1"
    server.process.terminate()
    assert server.process.wait() == 0
    start(listen=server.address)
    assert db.get("k") is None


def test_a_short_retry_for_still_lets_a_call_move_to_a_healthy_node(two_nodes, connect):
    db = connect([node.address for node in two_nodes], retry_for=0.5)
    two_nodes[0].freeze()
    assert [db.begin().get("k") for _ in two_nodes] == [None, None]
