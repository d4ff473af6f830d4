"""The values that N5 and N7 have in common (TS 29.571). A `read` function gives None for an absent or null field."""

from __future__ import annotations

import ipaddress
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, TypeVar

from ims_stack.pcc import Arp
from ims_stack.sbi.fields import Field
from ims_stack.service import FlowStatus

T = TypeVar("T")
Json = dict[str, Any]

MAX_RATE = 2**32 - 1
"""Bits a second. It is what Diameter can carry, and a session may cross from one to the other."""

CAPABLE = {"MAY_PREEMPT": True, "NOT_PREEMPT": False}
VULNERABLE = {"PREEMPTABLE": True, "NOT_PREEMPTABLE": False}
FLOW_STATUSES = {
    "ENABLED-UPLINK": FlowStatus.UPLINK,
    "ENABLED-DOWNLINK": FlowStatus.DOWNLINK,
    "ENABLED": FlowStatus.ENABLED,
    "DISABLED": FlowStatus.DISABLED,
    "REMOVED": FlowStatus.REMOVED,
}
_UNITS = {"Tbps": 10**12, "Gbps": 10**9, "Mbps": 10**6, "Kbps": 10**3, "bps": 1}


def name_of(choices: Mapping[str, T], value: T | None) -> str | None:
    return next((name for name, each in choices.items() if each == value), None)


def said(**members: Any) -> Json:
    """An object without the members that are None, or an empty list or map, which the schemas forbid."""
    return {name: value for name, value in members.items() if value not in (None, [], {})}


def merge_patch(target: Any, patch: Any) -> Any:
    """RFC 7396. Neither argument is changed."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = merge_patch(merged.get(name), value)
    return merged


def write_rate(bps: int | None) -> str | None:
    if bps is None:
        return None
    unit = next((name for name, size in _UNITS.items() if bps >= size and bps % size == 0), "bps")
    return f"{bps // _UNITS[unit]} {unit}"


def read_rate(field: Field, most: int = MAX_RATE) -> int | None:
    """A higher rate is read as `most`."""
    if not field:
        return None
    number, unit = field.text(r"[0-9]+(\.[0-9]+)? (bps|Kbps|Mbps|Gbps|Tbps)", longest=40).split()
    return min(int(Decimal(number) * _UNITS[unit]), most)


def write_arp(arp: Arp) -> Json:
    return {
        "priorityLevel": arp.level,
        "preemptCap": name_of(CAPABLE, arp.capable),
        "preemptVuln": name_of(VULNERABLE, arp.vulnerable),
    }


def read_arp(field: Field) -> Arp | None:
    if not field:
        return None
    level = field["priorityLevel"].integer(1, 15)
    return Arp(level, field["preemptCap"].enum(CAPABLE), field["preemptVuln"].enum(VULNERABLE))


def write_features(bits: int) -> str:
    """Feature n is bit n-1 (TS 29.571 5.2.2)."""
    return f"{int(bits):X}"


def read_features(field: Field) -> int | None:
    return int(field.text("[0-9A-Fa-f]*", longest=64) or "0", 16) if field else None


def read_ip(field: Field, version: int) -> str | None:
    if not field:
        return None
    text = field.text(longest=64)
    try:
        if "%" not in text and (address := ipaddress.ip_address(text)).version == version:
            return str(address)
    except ValueError:
        pass
    raise field.wrong(f"must be an IPv{version} address, not {text!r}")
