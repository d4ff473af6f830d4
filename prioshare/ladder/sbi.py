"""What the messages of N5 and N7 are, and what they say of sharing. Nothing here raises, whatever the body."""

from __future__ import annotations

from contextlib import suppress

from ims_stack.sbi import n5, n7, trace
from ims_stack.sbi.fields import Field
from ims_stack.sbi.problem import Problem
from ims_stack.sbi.trace import Message
from prioshare.ladder.reading import Reading

_OPERATIONS = ("update", "delete", "notify", "terminate", "events-subscription")


def body_of(message: Message) -> Field:
    try:
        return Field.parse(message.body)
    except Problem:
        return Field(None)


def split(path: str) -> tuple[str, str]:
    """A path's resource, and the operation on it, if it names one."""
    path = path.partition("?")[0]
    resource, _, last = path.rpartition("/")
    return (resource, last) if last in _OPERATIONS else (path, "")


def decision_in(message: Message) -> Field:
    """Raises Problem."""
    body = body_of(message)
    return body["smPolicyDecision"] if message.is_request else body


def read_sbi(data: bytes) -> Reading:
    return reading_of(trace.read(data))


def reading_of(message: Message) -> Reading:
    label = _label(message)
    with suppress(Problem):
        body = body_of(message)
        if code := _failure_code(body):
            return Reading(label, code)
        if message.status >= 300:
            return Reading(label, Problem.read(message.status, message.body).cause)
        # An answer may echo the request, which is no news.
        if message.is_request and (data := body["ascReqData"]):
            components = data["medComponents"].optional_map().values()
            said = [each["prioSharingInd"].text() == "ENABLED" for each in components if each["prioSharingInd"]]
            return Reading(label, data["resPrio"].optional_text() or "", any(said) if said else None)
        return Reading(label, _about_rules(decision_in(message)))
    return Reading(label)


def _label(message: Message) -> str:
    if not message.is_request:
        return str(message.status)
    _, operation = split(message.path)
    if message.method != "POST" or not operation:
        return message.method
    ours = n7.POLICIES in message.path or n5.API in message.path
    # The PCF's callback has the same name as the SMF's request.
    return "notify" if operation == "update" and not ours else operation


def _failure_code(body: Field) -> str | None:
    reports = n7.read_notification_answer(200, body)
    if not any(report.failure is not None for report in reports):
        return None
    parts = body.array() if isinstance(body.value, list) else [body]
    codes = (each["failureCode"].optional_text() for part in parts for each in part["ruleReports"].optional_array())
    return next(filter(None, codes), None)


def _about_rules(decision: Field) -> str:
    entries = decision["qosDecs"].optional_map(n7.MAX_RULES).values()
    levels = sorted({level.integer() for each in entries if (level := each["arp"]["priorityLevel"])})
    if levels:
        return f"ARP {'/'.join(map(str, levels))}"
    return "remove" if any(each.null for each in decision["pccRules"].optional_map(n7.MAX_RULES).values()) else ""
