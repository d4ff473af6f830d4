"""Which headers a message has, and in what order.

A peer sends the same few orders again and again, and we edit them in the same few ways. So messages share their
layouts, and what has been worked out for one is not worked out again.
"""

from __future__ import annotations

from typing import Final

MAX_LAYOUTS: Final = 1024
_MOST_NAMES: Final = 48
_LONGEST_NAME: Final = 48


class Layout:
    """Never changed: an edit gives another layout. Names are long ones, in lower case."""

    __slots__ = ("_added", "_among", "_only", "_pushed", "_removed", "first", "names", "repeated", "shared")

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.first: dict[str, int] = {}
        """Where each name first stands."""
        self.repeated: set[str] = set()
        for at, name in enumerate(names):
            if name in self.first:
                self.repeated.add(name)
            else:
                self.first[name] = at
        self.shared = len(names) <= _MOST_NAMES and all(len(name) <= _LONGEST_NAME for name in names)
        """Small enough to be kept."""
        self._among: dict[frozenset[str], tuple[str, ...]] = {}
        self._added: dict[str, Layout] = {}
        self._pushed: dict[str, Layout] = {}
        self._removed: dict[int, Layout] = {}
        self._only: dict[frozenset[str], Layout] = {}

    def among(self, wanted: frozenset[str]) -> tuple[str, ...]:
        """Those of a constant set of names that are here."""
        found = self._among.get(wanted)
        if found is None:
            found = self._among[wanted] = tuple([name for name in self.first if name in wanted])
        return found

    def added(self, name: str) -> Layout:
        """With one more at the end."""
        result = self._added.get(name)
        if result is None:
            result = layout_of((*self.names, name))
            if result.shared:
                self._added[name] = result
        return result

    def pushed(self, name: str) -> Layout:
        """With one more, above all others of its name."""
        result = self._pushed.get(name)
        if result is None:
            at = self.first.get(name, 0 if name == "via" else len(self.names))
            result = layout_of((*self.names[:at], name, *self.names[at:]))
            if result.shared:
                self._pushed[name] = result
        return result

    def removed(self, at: int) -> Layout:
        result = self._removed.get(at)
        if result is None:
            result = layout_of(self.names[:at] + self.names[at + 1 :])
            if result.shared:
                self._removed[at] = result
        return result

    def only(self, wanted: frozenset[str]) -> Layout:
        """With none but a constant set of names."""
        result = self._only.get(wanted)
        if result is None:
            result = layout_of(tuple([name for name in self.names if name in wanted]))
            if result.shared:
                self._only[wanted] = result
        return result

    def forget(self) -> None:
        """Let go of other layouts, which may in turn hold this one."""
        self._added.clear()
        self._pushed.clear()
        self._removed.clear()
        self._only.clear()


_layouts: Final[dict[tuple[str, ...], Layout]] = {}


def layout_of(names: tuple[str, ...]) -> Layout:
    layout = _layouts.get(names)
    if layout is None:
        layout = Layout(names)
        if layout.shared:
            if len(_layouts) >= MAX_LAYOUTS:
                for old in list(_layouts.values()):
                    old.forget()
                _layouts.clear()
            _layouts[names] = layout
    return layout


EMPTY: Final = layout_of(())
