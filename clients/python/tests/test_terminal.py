"""Tests `ordino shell` and the progress bars here, because Python can emulate a terminal."""

import fcntl
import os
import pty
import select
import struct
import subprocess
import termios
import time

import pytest
from conftest import ORDINO

import ordino


class Terminal:
    def __init__(self, home, *arguments):
        self.screen, far_end = pty.openpty()
        fcntl.ioctl(far_end, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
        self.process = subprocess.Popen(
            [ORDINO, *arguments],
            **dict.fromkeys(["stdin", "stdout", "stderr"], far_end),
            env={"HOME": home, "TERM": "xterm"},
            start_new_session=True,
        )
        os.close(far_end)
        self.unread = b""

    def expect(self, text):
        while text.encode() not in self.unread:
            assert select.select([self.screen], [], [], 60)[0], (text, self.unread)
            self.unread += os.read(self.screen, 4096)
        self.unread = self.unread.split(text.encode(), 1)[1]

    def enter(self, prompt, line, answer=""):
        self.expect(prompt)
        os.write(self.screen, line.encode() + b"\r")
        self.expect("\n")
        self.expect(answer) if answer else None


@pytest.fixture
def terminal(tmp_path):
    opened = []
    yield lambda *arguments: opened.append(Terminal(tmp_path, *arguments)) or opened[-1]
    for each in opened:
        each.process.kill()
        each.process.wait()
        os.close(each.screen)


def test_a_person_can_think_err_and_recall(start, terminal):
    address = start("--idle-timeout=3s").address
    shell = terminal("shell", "--node", address)
    shell.enter("ordino> ", "begin", "began at version 0")
    shell.enter("ordino*> ", "pt a 1", "there is no command")
    shell.enter("ordino*> ", "put a 1")
    time.sleep(4)
    shell.enter("ordino*> ", "commit", "committed at version")
    shell.enter("ordino> ", "scan", "a\t1")
    shell.expect("ordino> ")
    os.write(shell.screen, b"\x04")
    assert shell.process.wait(60) == 0

    up_arrow = "\x1b[A"
    terminal("shell", "--node", address).enter("ordino> ", up_arrow, "a\t1")


def test_the_rest_of_a_failed_transaction_does_not_commit_by_itself(start, terminal):
    address = start().address
    shell = terminal("shell", "--node", address)
    with ordino.connect(address) as client:
        shell.enter("ordino> ", "begin")
        shell.enter("ordino*> ", "get a", "(none)")
        shell.enter("ordino*> ", "put b 1")
        client.execute(writes={"a": "theirs"})
        shell.enter("ordino*> ", "scan", 'wrote "a"')
        shell.enter("ordino!> ", "put c 1", "has failed")
        shell.enter("ordino!> ", "commit", "nothing was applied")
        assert client.transact(lambda txn: txn.scan()) == [(b"a", b"theirs")]


def test_backup_and_restore_show_their_progress(start, terminal, tmp_path):
    address, file = start().address, tmp_path / "backup"
    with ordino.connect(address) as client:
        client.execute(writes={str(number): "value" for number in range(5000)})
    backup = terminal("backup", file, "--node", address)
    backup.expect("backing up")
    backup.expect("backed up 5000 keys")
    restore = terminal("restore", file, "--repository", f"file:{tmp_path}/data")
    for text in ["checking", "restoring", "restored 5000 keys"]:
        restore.expect(text)
