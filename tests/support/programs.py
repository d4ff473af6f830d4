"""Real processes for tests: outside programs, our own command line and free ports."""

import itertools
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

# Every outside program that a test runs, with its Debian package. `make test` installs from this list.
PROGRAMS = {
    "chromium": "chromium",
    "curl": "curl",
    "escript": "erlang-megaco",  # This brings erlang-base, which has the program.
    "freeDiameterd": "freediameterd",
    "gcc": "gcc",
    "kamailio": "kamailio-ims-modules",  # This brings kamailio with it.
    "redis-server": "redis-server",
    "sipp": "sip-tester",
    "strace": "strace",
    "tshark": "tshark",
}

PRIOSHARE = (sys.executable, "-m", "prioshare")


def find(name):
    return shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"]))


def install_line(packages):
    return "sudo apt-get install --no-install-recommends " + " ".join(packages)


def in_ci():
    return os.environ.get("CI", "").lower() in ("true", "1")


def require(name):
    """The path of a program in PROGRAMS. Without it the test is skipped, or fails with CI=true."""
    package = PROGRAMS[name]
    path = find(name)
    if path is None:
        (pytest.fail if in_ci() else pytest.skip)(f"{name} is not installed: {install_line([package])}")
    return path


# Below the ports that the system hands out and those of the MRFP, with a range for each xdist worker, so that
# nobody takes a port between our look and its use.
_FIRST_PORT = 12000 + 2000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 4)
_blocks = itertools.count(os.getpid())


def free_port():
    """A loopback port that is free for UDP and TCP, as are the next three: SIPp takes those beside its media port."""
    for _ in range(500):
        port = _FIRST_PORT + 4 * (next(_blocks) % 500)
        with suppress(OSError):
            for offset, kind in itertools.product(range(4), (socket.SOCK_STREAM, socket.SOCK_DGRAM)):
                with socket.socket(type=kind) as probe:
                    probe.bind(("127.0.0.1", port + offset))
            return port
    raise OSError("found no free port on 127.0.0.1")


class Child:
    """A running program, as a context manager that ends it. `output` is its stdout and stderr together.

    with Child(*PRIOSHARE, "policy", "--listen", "127.0.0.1:0") as policy:
        port = int(policy.wait_for(r"listening on .*:(\\d+)")[1])
    """

    def __init__(self, *command, cwd=None, env=None):
        self.command = [str(word) for word in command]
        self.process = subprocess.Popen(
            self.command,
            cwd=cwd,
            env=os.environ | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            # A group of its own, so that its children can be ended with it and nothing else is.
            start_new_session=True,
        )
        self._lines = []
        self._closed = False
        self._changed = threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    @property
    def output(self):
        return "".join(self._lines)

    def wait_for(self, pattern, timeout=30):
        """The match of a regular expression in the first line that has one, old lines included."""
        unread = 0

        def search():
            nonlocal unread
            for line in self._lines[unread:]:
                if match := re.search(pattern, line):
                    return match
                unread += 1
            return self._closed

        with self._changed:
            found = self._changed.wait_for(search, timeout)
        if not isinstance(found, re.Match):
            self._fail(f"{'ended' if found else f'ran for {timeout} s'} without printing {pattern!r}")
        return found

    def wait(self, timeout=60):
        """The exit status, once the program has ended by itself."""
        try:
            status = self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            self._fail(f"did not end within {timeout} s")
        self._reader.join(5)
        return status

    def stop(self, how=signal.SIGTERM, timeout=15):
        """Signal the program, kill it if it stays, and return its exit status."""
        self.process.send_signal(how)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout)
            self._reader.join(1)
        if self.process.poll() is None or not self._closed:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        return self.wait()

    def _read(self):
        with self.process.stdout as pipe:
            for line in pipe:
                with self._changed:
                    self._lines.append(line)
                    self._changed.notify_all()
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _fail(self, what):
        pytest.fail(f"{' '.join(self.command)} {what}. Its last output:\n{self.output[-8000:]}")


def lone_gateway(policy_port):
    """A lone policy core refuses a UE that no gateway has attached."""
    return prioshare("gateway", "--pcrf", f"127.0.0.1:{policy_port}", "--ue", "127.0.0.1")


def prioshare(*arguments, **options):
    """`python -m prioshare ARGUMENTS` as a Child."""
    return Child(*PRIOSHARE, *arguments, **options)
