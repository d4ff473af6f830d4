"""Arrows as lines of text."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate, groupby

from rich.text import Text

from prioshare.ladder import h248
from prioshare.ladder.arrows import Arrow
from prioshare.ladder.lanes import FIVE_G_LANES, LANES, MEDIA_LANES
from prioshare.ladder.reading import Reading, printable

WIDEST = 110
MARKS = {True: "◆", False: "◇"}
_STYLES = {"sip": "cyan", "diameter": "magenta", "sbi": "green", h248.PROTOCOL: "yellow"}
_ASCII = str.maketrans("│─▶◀├┤◆◇", "|-><||*o")


class Ladder:
    """Draws within a width. Its lines are `Text`, so that nothing in them is read as markup."""

    def __init__(self, width: int, *, five_g: bool = False, media: bool = False, ascii_only: bool = False) -> None:
        lanes = self._lanes = MEDIA_LANES if media else FIVE_G_LANES if five_g else LANES
        self._indicator = "prioSharingInd on N5" if five_g else "AVP 550 on Rx"
        self._width = max(min(width, WIDEST), 60)
        self._glyphs = _ASCII if ascii_only else {}
        span, total = self._width - 6, sum(lane.room for lane in lanes)
        before = accumulate((lane.room for lane in lanes), initial=0)
        self._columns = {lane.node: 1 + span * room // total for lane, room in zip(lanes, before, strict=False)}

    def legend(self) -> Text:
        if self._lanes is MEDIA_LANES:
            return Text("SIP and H.248. Every call also crosses the AS and gets a bearer: not drawn.", style="dim")
        text = Text(style="dim")
        text.append(MARKS[True].translate(self._glyphs), "bold yellow not dim")
        text.append(f" sharing: the indicator or Priority-Share in SIP, {self._indicator}  ")
        text.append(MARKS[False].translate(self._glyphs), "bold yellow not dim")
        return text.append(" refused")

    def draw(self, arrows: Iterable[Arrow]) -> list[Text]:
        lines = [heading for heading in (self._heading(0), self._heading(1)) if heading]
        for row in self._rows(arrows):
            cells = [(" ", "")] * self._width
            for column in self._columns.values():
                cells[column] = ("│", "dim")
            for arrow in row:
                self._draw_arrow(cells, arrow, starts_row=arrow is row[0])
            line = Text.assemble(*((char.translate(self._glyphs), style) for char, style in _runs(cells)))
            line.rstrip()
            lines.append(line)
        return lines

    def _heading(self, row: int) -> Text:
        line = ""
        for lane in self._lanes:
            word = lane.heading[row]
            line = line.ljust(self._columns[lane.node] - len(word) // 2) + word
        return Text(line.rstrip(), style="bold")

    def _rows(self, arrows: Iterable[Arrow]) -> list[list[Arrow]]:
        """A message that is relayed onward stays on its row, unless that would reorder what either node sends."""
        rows: list[list[Arrow]] = []
        last_sent: dict[str, int] = {}
        arrived: dict[tuple[object, str, bool], int] = {}
        columns = self._columns
        for arrow in arrows:
            source, destination, identity = arrow.source, arrow.destination, arrow.reading.identity
            if source == destination or source not in columns or destination not in columns:
                continue
            rightward = columns[source] < columns[destination]
            at = arrived.pop((identity, source, rightward), None)
            if at is None or at < max(last_sent.get(source, 0), last_sent.get(destination, 0)):
                at = len(rows)
                rows.append([])
            rows[at].append(arrow)
            last_sent[source] = at
            if identity is not None:
                arrived[identity, destination, rightward] = at
        return rows

    def _draw_arrow(self, cells: list[tuple[str, str]], arrow: Arrow, *, starts_row: bool) -> None:
        start, end = self._columns[arrow.source], self._columns[arrow.destination]
        left, right = sorted((start, end))
        style = _STYLES.get(arrow.protocol, "")
        cells[left + 1 : right] = [("─", style)] * (right - left - 1)
        if starts_row:
            cells[start] = ("├" if start < end else "┤", style)
        cells[end - 1 if start < end else end + 1] = ("▶" if start < end else "◀", style)
        first, room = left + (1 if start < end else 2), right - left - 2
        words = _fitted(arrow.reading, room)
        first += (room - len(words)) // 2
        cells[first : first + len(words)] = words


def _fitted(reading: Reading, room: int) -> list[tuple[str, str]]:
    """The fullest wording that fits. The mark is the last thing to go."""
    label = [(char, "bold") for char in printable(reading.label)]
    note = [(char, "") for char in printable(f" {reading.note}")] if reading.note else []
    mark = [] if reading.sharing is None else [(" ", ""), (MARKS[reading.sharing], "bold yellow")]
    blank = [(" ", "")]
    for words in (label + note + mark, label + mark):
        if len(words) + 2 <= room:
            return blank + words + blank
        if len(words) <= room:
            return words
    return label[: room - len(mark[1:])] + mark[1:]


def _runs(cells: list[tuple[str, str]]) -> list[tuple[str, str]]:
    return [("".join(char for char, _ in run), style) for style, run in groupby(cells, key=lambda cell: cell[1])]
