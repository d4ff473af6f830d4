"""Measure the P-CSCF under SIPp load on loopback, beside Kamailio. Needs Linux and a quiet machine.

parts:
  cpu       CPU per call, ours and Kamailio's in turn
  rate      rates held: failures, INVITE to 183, CPU and peak memory, for both
  calls     memory per established call
  standing  CPU per call with many registrations and calls standing, against none
  overload  priority calls beside twice the sustainable rate, and recovery
  soak      memory over ten minutes; runs only when named

The status is 1 if a Must is missed or a figure is void, and 2 if a part could not run.
"""

import argparse
import json
import os
import shlex
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from bench.pcscf import parts, processes, verdicts
from bench.pcscf.calls import Figures

PARTS = {
    "cpu": (parts.cpu, verdicts.cpu),
    "rate": (parts.rate, verdicts.rate),
    "calls": (parts.population, verdicts.calls),
    "standing": (parts.population, verdicts.standing),
    "overload": (parts.overload, verdicts.overload),
    "soak": (parts.soak, verdicts.soak),
}
# The flag, its default, its least and greatest values, and its meaning.
SIZES = (
    ("--runs", 3, 1, 100, "cpu, standing: runs to take the median of"),
    ("--cpu-rate", 300, 1, 20_000, "cpu, calls, standing, soak: calls a second"),
    ("--cpu-calls", 3000, 1, 1_000_000, "cpu, standing: calls in a run"),
    ("--rate-seconds", 60, 1, 3600, "rate: how long each rate is held"),
    ("--calls", 20_000, 1, 100_000, "calls, standing: calls left standing"),
    ("--registrations", 100_000, 1, 990_000, "standing: registered UEs"),
    ("--linger", 35, 0, 600, "calls, standing: seconds to wait for finished transactions to go"),
    ("--sustainable", 800, 1, 20_000, "overload: the highest rate that the proxy holds"),
    ("--overload-seconds", 20, 2, 600, "overload: how long the peak and the overload each last"),
    ("--priority-rate", 50, 1, 1000, "overload: priority calls a second"),
    ("--recovery-seconds", 10, 1, 600, "overload: how long the light load lasts"),
    ("--soak-seconds", 600, 1, 3000, "soak: how long it lasts"),
)


def between(least: int, most: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"{text} is not from {least:,} to {most:,}")
        return int(text)

    return number


def read_options() -> argparse.Namespace:
    def rates(text: str) -> list[int]:
        return [between(1, 20_000)(each) for each in text.split(",")]

    parser = argparse.ArgumentParser(
        "python -m bench.pcscf", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, ours = parser.add_argument, [str(Path(sys.executable).with_name("prioshare"))]
    add("parts", nargs="*", metavar="PART", help="what to measure (all but soak)")
    add("--command", type=shlex.split, default=ours, help="what to run as `prioshare` (the one beside this Python)")
    add("--json", type=Path, metavar="FILE", help="write the raw figures here")
    add("--rates", type=rates, default=[600, 800], metavar="N,N", help="rate: calls a second (600,800)")
    for flag, default, least, most, meaning in SIZES:
        add(flag, type=between(least, most), default=default, metavar="N", help=f"{meaning} ({default:,})")
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(PARTS)}")
    if not options.command:
        parser.error("--command is empty")
    options.parts = options.parts or [name for name in PARTS if name != "soak"]
    return options


def measure(options: argparse.Namespace) -> int:
    options.command[0] = processes.find(options.command[0], "install Prioshare, or give --command")
    processes.sipp()
    if {"cpu", "rate"} & set(options.parts):
        processes.kamailio()
    module = processes.parser_file(options.command)
    compiled = None if module is None else not module.endswith(".py")
    build = {None: "not known", True: f"yes ({module})", False: f"no ({module})"}[compiled]
    print(f"P-CSCF: {shlex.join(options.command)}\nCompiled: {build}", flush=True)
    print(f"Machine: {os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}", flush=True)
    raw: Figures = {"options": vars(options), "compiled": compiled, "errors": {}}
    rows: list[verdicts.Row] = []

    def save() -> None:
        if options.json:
            options.json.write_text(json.dumps(raw, indent=1, default=str) + "\n")

    save()
    for name in options.parts:
        run, judge = PARTS[name]
        key = run.__name__
        if key not in raw and key not in raw["errors"]:
            try:
                raw[key] = run(options)
            except (processes.BenchError, OSError) as error:
                raw["errors"][key] = str(error)
                parts.say(f"{name}: {error}")
            save()
        rows += judge(raw[key]) if key in raw else [verdicts.Row(name, "could not run", verdict=verdicts.VOID)]
    print(f"\n{verdicts.table(rows)}")
    return 2 if raw["errors"] else int(any(row.verdict in (verdicts.MISSED, verdicts.VOID) for row in rows))


def main() -> int:
    # The programs have process groups of their own, so they end only if this one unwinds.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        return measure(read_options())
    except (processes.BenchError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
