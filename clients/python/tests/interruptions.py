"""The programs of `test_interruptions.py`. Each needs a process of its own."""

import atexit
import gc
import os
import random
import signal
import sys
import threading

scenario, kind, address, store = sys.argv[1:]
if scenario.startswith("greenlets"):
    from gevent import monkey

    monkey.patch_all(thread=scenario == "greenlets")

from concurrent.futures import ThreadPoolExecutor

import pytest

import ordino


def open_client():
    if kind == "embedded":
        return ordino.open(store, ordering="lock")
    return ordino.connect(address, transport=kind)


def increment(txn):
    txn.put_json("count", txn.get_json("count", 0) + 1)
    txn.add("twin", 1)


def ctrl_c():
    """Raises `KeyboardInterrupt` at random moments, as Ctrl-C does."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    db, acknowledged, interruptions = open_client(), 0, 300
    for _ in range(interruptions):
        try:
            # The timer repeats, because Python ignores an exception in a finalizer.
            signal.setitimer(signal.ITIMER_REAL, random.uniform(0.0002, 0.01), 1)
            while True:
                db.transact(increment)
                acknowledged += 1
        except KeyboardInterrupt:
            signal.setitimer(signal.ITIMER_REAL, 0)
    count, twin = db.transact(lambda txn: (txn.get_json("count", 0), txn.get_json("twin", 0)))
    assert acknowledged <= count == twin <= acknowledged + interruptions

    for wait in db.queue("empty").claim, db.watch("nothing").next:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            wait()
    db.transact(increment)
    db.close()
    assert threading.main_thread().is_alive()


def no_lock_in_the_main_thread():
    """Ctrl-C inside `grpcio` can leave a lock held. Inside `is_alive`, it marks the thread as dead."""
    unsafe = set()

    def note(frame, *_):
        file, name = frame.f_code.co_filename, frame.f_code.co_name
        if file.endswith("grpc/_channel.py") or name == "is_alive":
            unsafe.add(name)

    with open_client() as db:
        sys.setprofile(note)
        db.transact(increment)
        db.history("count")
        db.watch().close()
        with pytest.raises(ordino.Error):
            db.resolve("not an id")
        gc.collect()
        sys.setprofile(None)
    assert not unsafe


def greenlets():
    import gevent

    def work():
        for _ in range(5):
            db.transact(increment)
        with db.lock("lock", ttl=30):
            gevent.sleep(0.01)
            db.transact(increment)

    with open_client() as db:
        claim = gevent.spawn(db.queue("jobs").claim)
        gevent.joinall([gevent.spawn(work) for _ in range(20)], raise_error=True)
        db.transact(lambda txn: txn.push("jobs", "last"))
        assert (claim.get().value, db.get_json("count")) == (b"last", 120)
        assert db.watch().next(0.05) is None


def greenlets_with_real_threads():
    with open_client() as db, ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: db.transact(increment), range(40)))
        assert db.get_json("count") == 40


def exit_without_closing():
    global left_open
    left_open = open_client()
    left_open.transact(increment)
    left_open = left_open, left_open.begin(), left_open.watch(), left_open.get("count")

    # The exit stops daemon threads wherever they are, and that may be inside a lock of `grpcio`.
    atexit._run_exitfuncs()
    for state in [it for it in gc.get_objects() if type(it).__name__ == "_RPCState"]:
        taker = threading.Thread(target=state.condition.acquire)
        taker.start()
        taker.join()


def fork():
    def in_child():
        if kind == "embedded":
            for call in lambda: db.get("count"), lambda: inherited.get("count"):
                with pytest.raises(ordino.InvalidError, match="before a fork"):
                    call()
            db.close()
        with open_client() as own:
            # Siblings that began at one version must still have different ids.
            with own.begin(at=point) as txn:
                own.put(f"id/{txn.id()}", "")
            own.transact(increment)
            (own if kind == "embedded" else db).transact(increment)

    db = open_client()
    point = db.transact_with_point(increment)[1]
    inherited = db.begin() if kind == "embedded" else None
    for _ in range(3):
        if (child := os.fork()) == 0:
            in_child()
            sys.exit()
        assert os.waitpid(child, 0)[1] == 0
    db.transact(increment)
    assert (db.get_json("count"), len(db.scan("id/"))) == (8, 3)


globals()[scenario]()
