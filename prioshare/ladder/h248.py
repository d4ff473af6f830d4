"""What a ladder says of an H.248 message."""

from __future__ import annotations

from ims_stack.h248 import mp
from ims_stack.h248.errors import H248Error
from ims_stack.h248.message import Ack, Action, Pending, Reply, Request, Transaction
from ims_stack.h248.reader import parse
from prioshare.ladder.reading import Reading

PROTOCOL = "megaco"


def read_h248(data: bytes) -> Reading | None:
    """None for a mere acknowledgement."""
    try:
        message = parse(data)
    except H248Error:
        return Reading("not H.248")
    if message.error:
        return Reading(f"Error {message.error.code}")
    words = [_words(each) for each in message.transactions if not isinstance(each, Ack)]
    return Reading(", ".join(label for label, _ in words), words[0][1]) if words else None


def _words(transaction: Transaction) -> tuple[str, str]:
    match transaction:
        case Request(actions=actions):
            verbs = dict.fromkeys(command.verb for action in actions for command in action.commands)
            return " ".join(verbs) or "Context", " ".join(_asked(actions[0])) if actions else ""
        case Reply(first_error=None):
            return "Reply", " ".join(command.termination for command in transaction.commands[:1])
        case Reply(first_error=error) if error:
            return f"Error {error.code}", ""
        case Pending():
            return "Pending", ""
    return "unreadable Reply", ""


def _asked(action: Action) -> list[str]:
    notes = [f"prio {action.priority}"] if action.priority else []
    for command in action.commands[:1]:
        controls = [stream.control for stream in (command.media.streams if command.media else ()) if stream.control]
        if dscp := next((each.properties[mp.DSCP] for each in controls if mp.DSCP in each.properties), None):
            try:
                notes.append(f"DSCP {mp.read_dscp(dscp)}")
            except H248Error:
                notes.append("bad DSCP")
        for event in command.observed.events[:1] if command.observed else ():
            reduction = event.parameters.get(mp.REDUCTION)
            notes.append(f"mgcon {reduction}%" if event.name == mp.CONGESTION and reduction else event.name)
        if not notes and command.termination != "$":
            notes.append(command.termination)
    return notes
