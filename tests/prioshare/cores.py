"""What the tests that run on both cores share."""

import json
from collections import Counter

import pytest

from ims_stack.sbi import n5, n7, trace
from prioshare.ladder.sbi import split
from tests.support.openapi import N5, N7, validate

both_cores = pytest.mark.parametrize("core", ["4g", "5g"])

_REQUESTS = {
    (N5, ""): "AppSessionContext",
    (N5, "delete"): "EventsSubscReqData",
    (N7, ""): "SmPolicyContextData",
    (N7, "update"): "SmPolicyUpdateContextData",
    (N7, "delete"): "SmPolicyDeleteData",
    ("pcscf", "notify"): "EventsNotification",
    ("pcscf", "terminate"): "TerminationInfo",
    ("gateway", "update"): "SmPolicyNotification",
    ("gateway", "terminate"): "TerminationNotification",
}


def on(core, settings=None):
    settings = settings or {}
    return settings | {"lab": settings.get("lab", {}) | {"core": core}}


def validate_bodies(packets):
    """Judge each body of N5 and N7 as its receiver got it. Returns how often each schema was used."""
    used = Counter()
    for packet in packets:
        if packet.protocol != trace.MESSAGES or packet.outgoing or not (message := trace.read(packet.data)).body:
            continue
        api = N5 if n5.API in message.path else N7 if n7.POLICIES in message.path else packet.node
        bodies = [json.loads(message.body)]
        if message.is_request:
            patch = message.method == "PATCH"
            name = "AppSessionContextUpdateDataPatch" if patch else _REQUESTS[api, split(message.path)[1]]
        elif message.status >= 400:
            name = "ExtendedProblemDetails" if api == N5 else "ProblemDetails"
        elif api == "policy":
            name, bodies = "PartialSuccessReport", bodies[0]
        else:
            name = "AppSessionContext" if api == N5 else "SmPolicyDecision"
        for body in bodies:
            validate(body, name)
            used[name] += 1
    return used
