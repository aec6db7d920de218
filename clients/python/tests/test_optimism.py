"""Nodes that use the lock hear of each other's commits late, so their snapshots are often stale."""

import pytest

import ordino

ENDINGS = ["return", "write", "raise", "bad read", "bad write", "rollback", "commit and raise"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_an_optimistic_transaction_gives_a_fresh_result(two_nodes, connect, ending):
    writer, reader = (connect(node.address) for node in two_nodes)
    runs = []
    for number in range(10):

        def body(txn, number=number):
            value = txn.get_json("key")
            runs.append(value)
            if ending == "write" or ending == "commit and raise":
                txn.put_json("count", txn.get_json("count", 0) + 1)
            if ending == "commit and raise":
                txn.commit()
            if ending.endswith("raise"):
                raise LookupError(value)
            if ending == "bad read" and value != number:
                txn.get("")
            if ending == "bad write" and value != number:
                txn.put("", "")
            if ending == "rollback":
                txn.rollback()
            return value

        writer.transact(lambda txn, number=number: txn.put_json("key", number))
        try:
            seen = reader.transact(body, optimistic=True)
        except LookupError as error:
            (seen,) = error.args
        assert seen == number
    assert runs != list(range(10)), "no snapshot was stale"
    count = writer.transact(lambda txn: txn.get_json("count"))
    assert count == (10 if ending in ("write", "commit and raise") else None)


def test_a_fresh_optimistic_transaction_runs_once(client):
    runs = []

    def refuse(txn):
        runs.append(txn.get("key"))
        raise LookupError

    with pytest.raises(LookupError):
        client.transact(refuse, optimistic=True)
    client.transact(lambda txn: runs.append(txn.get("key")), optimistic=True)
    assert runs == [None, None]
    with pytest.raises(ordino.InvalidError):
        client.transact(lambda txn: txn.get(""), optimistic=True)


def test_a_commit_that_the_body_makes_before_its_first_read_is_no_conflict(two_nodes):
    with ordino.connect([node.address for node in two_nodes]) as client:
        for number in range(10):

            def body(txn, number=number):
                client.execute(writes={"key": str(number)})
                txn.put("copy", txn.get("key"))

            client.transact(body, optimistic=True)
        assert client.transact(lambda txn: txn.get("copy")) == b"9"
