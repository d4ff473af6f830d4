"""Runs the shipped SIPp scenarios against real processes, and reads the bearers from a gateway's log."""

import re
import socket
import time
from contextlib import contextmanager
from typing import NamedTuple

from ims_stack.address import Address
from tests.support.nodes import as_flags, ready_lab
from tests.support.programs import ROOT, Child, free_port, prioshare, require

SCENARIOS = ROOT / "sip_scenarios"


class Run(NamedTuple):
    status: int
    passed: int
    """The number of successful calls."""
    errors: str
    screen: str


class Sipp(Child):
    """One call of a scenario, unless `flags` say otherwise."""

    def __init__(self, scenario, folder, *flags, host="127.0.0.1", port=None):
        self.port = port or free_port()
        self._errors = folder / f"{scenario}-{self.port}.log"
        super().__init__(
            *(require("sipp"), "-sf", SCENARIOS / f"{scenario}.xml", "-m", 1, "-r", 100, "-d", 20),
            *("-i", host, "-p", self.port, "-mp", free_port(), "-ci", "127.0.0.1", "-cp", free_port()),
            *("-nostdin", "-timeout", 20, "-timeout_error", "-trace_err", "-error_file", self._errors, *flags),
            cwd=folder,
        )

    def result(self):
        status = self.wait()
        passed = re.findall(r"Successful call +\| +\d+ +\| +(\d+)", self.output)
        errors = self._errors.read_text(errors="replace") if self._errors.exists() else ""
        return Run(status, int(passed[-1]) if passed else 0, errors, self.output)


def run_ue(story, folder, port, *flags, host="127.0.0.1"):
    with Sipp(f"ue-{story}", folder, Address(host, port), *flags, host=host) as ue:
        return ue.result()


@contextmanager
def core_side(story, folder, *flags, port=None):
    with Sipp(f"core-{story}", folder, *flags, port=port) as core:
        assert eventually(lambda: _listens(core.port)), core.output
        yield core


def _listens(port):
    """SIPp prints nothing when it is ready, but a closed port refuses a keep-alive."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.settimeout(0.02)
        probe.connect(("127.0.0.1", port))
        try:
            probe.send(b"\r\n\r\n")
            probe.recv(1)
        except ConnectionRefusedError:
            return False
        except TimeoutError:
            pass
        return True


def eventually(condition, seconds=10):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


@contextmanager
def running_lab(*settings, host="127.0.0.1"):
    """`prioshare lab` on free ports. Its `port` is the P-CSCF's."""
    require("sipp")
    with ready_lab(*as_flags(*settings), host=host) as lab:
        lab.port = int(lab.wait_for(r"^  P-CSCF +sip:.*:(\d+)")[1])
        yield lab


@contextmanager
def running_pcscf(policy_port, *settings):
    """`prioshare pcscf` on `port`, with its next hop on `core_port`."""
    port, core_port = free_port(), free_port()
    wiring = ("--next-hop", f"sip:127.0.0.1:{core_port}", "--pcrf", f"127.0.0.1:{policy_port}")
    with prioshare("pcscf", "--listen", f"udp:127.0.0.1:{port}", *wiring, *as_flags(*settings)) as pcscf:
        pcscf.wait_for("Diameter peer .* is up")
        pcscf.port, pcscf.core_port = port, core_port
        yield pcscf


class BearerLog:
    """What a process's gateway logs from now on."""

    def __init__(self, process):
        self._process = process
        self._start = len(process.output)

    @property
    def text(self):
        return self._process.output[self._start :]

    def dedicated(self):
        """Each change as "A 7 x6": the bearer (lettered as they come), its ARP level, and its number of rules."""
        bearers, changes = {}, []
        for number, what in re.findall(r" gateway Bearer (\d+) of UE \S+ is (.*)", self.text):
            letter, level, rules = bearers.get(number, (chr(ord("A") + len(bearers)), 0, 0))
            level = [level, *re.findall(r"level (\d+)", what)][-1]
            for verb, count in re.findall(r"(for|gains|loses) (\d+) rule", what):
                rules += -int(count) if verb == "loses" else int(count)
            bearers[number] = letter, level, rules
            changes.append(f"{letter} released" if what.startswith("released") else f"{letter} {level} x{rules}")
        return changes

    def default_levels(self):
        return [int(level) for level in re.findall(r" gateway Default bearer .* to level (\d+)", self.text)]
