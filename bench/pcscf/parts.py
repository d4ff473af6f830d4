"""The measurements. Each returns raw figures, and judges nothing."""

import ipaddress
import sys
import time
from argparse import Namespace
from dataclasses import replace

from bench.pcscf.calls import Figures, completion_rate
from bench.pcscf.registrar import Ue
from bench.pcscf.rig import Load, started

TOP_PRIORITY = "mcpttp.15"


def say(text: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)


def _both(options: Namespace, rate: int, calls: int) -> Figures:
    figures = {}
    for name, command in (("ours", options.command), ("kamailio", None)):
        say(f"{name}: {calls:,} calls at {rate:,} a second")
        with started(command) as (rig, alice):
            figures[name] = rig.measure(Load(alice, rate, calls))
    return figures


def cpu(options: Namespace) -> Figures:
    return {"runs": [_both(options, options.cpu_rate, options.cpu_calls) for _ in range(options.runs)]}


def rate(options: Namespace) -> Figures:
    runs = [_both(options, each, each * options.rate_seconds) for each in options.rates]
    return {"seconds": options.rate_seconds, "runs": runs}


def population(options: Namespace) -> Figures:
    """The parts `calls` and `standing`, which share one ramp."""
    runs = options.runs if "standing" in options.parts else 0
    with started(options.command) as (rig, alice):
        load, holder = Load(alice, options.cpu_rate, options.cpu_calls), rig.ue("holder")
        # Read before any load: the heap that a load leaves free would hide some of the growth.
        figures: Figures = {"bytes_before": rig.memory()}
        strs = rig.rx()["STR"]
        say(f"calls: setting up {options.calls:,}")
        figures["ramp"] = rig.measure(Load(holder, options.cpu_rate, options.calls), hang_up=False)
        figures["bytes_after_ramp"] = rig.memory()
        time.sleep(options.linger)
        figures["bytes_settled"] = rig.memory()
        if runs:
            say(f"standing: registering {options.registrations:,} UEs")
            first, count = ipaddress.ip_address("127.64.0.1"), options.registrations
            rig.register([Ue(f"user{index}", str(first + index), alice.port) for index in range(count)])
            time.sleep(options.linger)
            figures |= {"registrations": count, "bytes_registered": rig.memory()}
            say("standing: the full proxy and an empty one, in turn")
            # The machine's speed drifts by as much as the difference that is looked for.
            with started(options.command) as (empty, bob):
                pairs = [(empty.measure(replace(load, ue=bob)), rig.measure(load)) for _ in range(runs)]
            figures["empty"], figures["full"] = map(list, zip(*pairs, strict=True))
        ended = rig.rx()["STR"] - strs - sum(run["calls"] for run in figures.get("full", ()))
        return figures | {"still_standing": figures["ramp"]["completed"] - max(0, ended)}


def overload(options: Namespace) -> Figures:
    rate, seconds, light = options.sustainable, options.overload_seconds, max(1, options.sustainable // 4)
    half, few = max(1, options.priority_rate // 2), max(1, options.priority_rate // 5)
    with started(options.command) as (rig, alice):
        loads = {
            "ordinary": Load(alice, 2 * rate, 2 * rate * seconds),
            "entitled": Load(rig.ue("chief", TOP_PRIORITY), half, half * seconds, priority=TOP_PRIORITY),
            "emergency": Load(rig.ue("victim"), half, half * seconds, target="urn:service:sos"),
            "claimed": Load(rig.ue("pretender"), few, few * seconds, priority=TOP_PRIORITY),
            # Calls that come alone fare better than those that come in bursts, so the claim needs its own control.
            "plain": Load(rig.ue("carol"), few, few * seconds),
            # It starts as the overload stops, without waiting for calls that hang.
            "recovery": Load(rig.ue("bob"), light, light * options.recovery_seconds, delay=seconds),
        }
        say(f"overload: the peak, at {rate:,} a second")
        [peak] = rig.play([Load(alice, rate, rate * seconds)])
        say(f"overload: {2 * rate:,} a second, and then {light:,}")
        played = rig.play(list(loads.values()))
    return {name: calls.figures() for name, calls in zip(loads, played, strict=True)} | {
        "sustainable": rate,
        "peak": peak.figures(),
        "peak_completion_rate": completion_rate([peak], seconds),
        "overload_completion_rate": completion_rate(played[:-1], seconds),
        "recovery_seconds": options.recovery_seconds,
        "recovered_after": played[-1].last_lost() / light,
    }


def soak(options: Namespace) -> Figures:
    say(f"soak: {options.soak_seconds} s at {options.cpu_rate:,} a second")
    with started(options.command) as (rig, alice):
        figures = rig.measure(Load(alice, options.cpu_rate, options.cpu_rate * options.soak_seconds))
        return figures | {"seconds": options.soak_seconds, "memory": rig.memory_samples}
