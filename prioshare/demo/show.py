"""A story's steps, for people and for programs."""

from __future__ import annotations

from rich import box
from rich.console import Console
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from ims_stack.terms import FIVE_GC, Terms
from prioshare.demo.stage import MediaState, Step
from prioshare.lab.bearers import Bearer
from prioshare.ladder.drawing import WIDEST, Ladder
from prioshare.ladder.reading import printable


def step_as_json(step: Step) -> dict[str, object]:
    return {
        "name": step.name,
        "default_bearer": _bearer_as_json(step.bearers.default),
        "dedicated_bearers": [_bearer_as_json(bearer) for bearer in step.bearers.dedicated],
        **({"notes": step.notes} if step.notes else {}),
        **(_media_as_json(step.media) if step.media else {}),
    }


def _media_as_json(media: MediaState) -> dict[str, object]:
    mrfps, rtp = [each._asdict() for each in media.mrfps], [each._asdict() for each in media.rtp]
    return {"mrfps": mrfps, "queued_calls": media.queued_calls, "rtp": rtp}


def _bearer_as_json(bearer: Bearer) -> dict[str, object]:
    return {"qci": bearer.qci, "priority_level": bearer.priority_level, "rules": [rule.name for rule in bearer.rules]}


class Printer:
    def __init__(self, console: Console, terms: Terms, *, media: bool = False) -> None:
        self._terms = terms
        self._console = console
        self._width = min(console.width, WIDEST)
        self._ladder = Ladder(self._width, five_g=terms is FIVE_GC, media=media, ascii_only=console.options.ascii_only)
        self._count = 0
        self._before: dict[int, Bearer] = {}

    def begin(self, heading: str) -> None:
        self._console.print(Text(heading, style="bold"))
        self._console.print(self._ladder.legend())

    def __call__(self, step: Step) -> None:
        console = self._console
        self._count += 1
        console.print()
        console.print(Rule(Text(f"{self._count}. {step.title}", style="bold"), align="left"), width=self._width)
        for line in self._ladder.draw(step.arrows):
            console.print(line, no_wrap=True, overflow="crop")
        console.print()
        if step.media:
            self._show_media(step.media)
        else:
            self._show_bearers(step)
        for note in step.notes:
            console.print(Text(note), width=self._width)

    def _show_media(self, media: MediaState) -> None:
        console = self._console
        table = Table("Read from", "Contexts", "Terminations", "Of the reserve", box=box.ROUNDED, border_style="dim")
        for each in media.mrfps:
            used, reserve = f"{each.terminations} of {each.capacity}", f"{each.reserve_used} of {each.reserve}"
            table.add_row(each.name.replace("mrfp", "MRFP "), str(each.contexts), used, reserve)
        console.print(table, width=self._width)
        if media.queued_calls:
            console.print(Text(f"Calls in the MRFC's queue: {media.queued_calls}", style="bold green"))
        if media.rtp:
            table = Table("RTP received by", "Call", "Packets", "DSCP in them", box=box.ROUNDED, border_style="dim")
            for heard in media.rtp:
                dscp = Text(str(heard.dscp), style="bold green" if heard.priority else "")
                table.add_row(heard.user, heard.priority or "ordinary", str(heard.packets), dscp)
            console.print(table, width=self._width)

    def _show_bearers(self, step: Step) -> None:
        console, terms = self._console, self._terms
        console.print(
            Text(f"{terms.title()}s of {step.ue_address}, read from the {terms.gateway} (ARP level 1 is the best):")
        )
        console.print(self._table(step), width=self._width)
        if outcome := _outcome(step, terms):
            console.print(Text(outcome, style="bold green"))
        self._before = {bearer.id: bearer for bearer in (step.bearers.default, *step.bearers.dedicated)}

    def end(self, text: str) -> None:
        self._console.print()
        self._console.print(Text(text))

    def _table(self, step: Step) -> Table:
        table = Table(
            self._terms.title(), self._terms.qci, "ARP level", "Call", "Rules", box=box.ROUNDED, border_style="dim"
        )
        for bearer in (step.bearers.default, *step.bearers.dedicated):
            kind = "default" if bearer is step.bearers.default else "dedicated"
            head = [Text(f"{bearer.id} {kind}"), Text(str(bearer.qci)), self._level(bearer)]
            for call_id in dict.fromkeys(rule.call_id for rule in bearer.rules) or [None]:
                rules = ", ".join(rule.name for rule in bearer.rules if rule.call_id == call_id)
                call = step.calls.get(call_id, call_id) if call_id else ""
                table.add_row(*head, Text(printable(call)), Text(printable(rules)))
                head = [Text()] * 3
        return table

    def _level(self, bearer: Bearer) -> Text:
        text = Text.assemble((str(bearer.priority_level), "bold"))
        before = self._before.get(bearer.id, bearer).priority_level
        if bearer.priority_level < before:
            text.append(f"  rose from {before}", "red")
        elif bearer.priority_level > before:
            text.append(f"  fell from {before}", "blue")
        return text


def _outcome(step: Step, terms: Terms) -> str:
    used = [bearer for bearer in (step.bearers.default, *step.bearers.dedicated) if bearer.call_ids]
    calls = len({call_id for bearer in used for call_id in bearer.call_ids})
    if not used:
        return ""
    levels = " and ".join(str(bearer.priority_level) for bearer in used)
    if len(used) > 1:
        return f"{calls} call{'s take' if calls > 1 else ' takes'} {len(used)} {terms.bearer}s, at levels {levels}."
    return f"{f'{calls} calls share' if calls > 1 else '1 call has'} {terms.bearer} {used[0].id}, at level {levels}."
