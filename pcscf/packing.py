"""The media of a quiet call, packed small. They are half of what a call keeps, and most calls never need them again."""

from __future__ import annotations

from typing import Any, Final

from ims_stack.service import FlowStatus, FlowUsage, MediaComponent, MediaType, ServiceInfo, SubComponent, on_terms
from ims_stack.squeeze import expand, squeeze
from pcscf.media import Components


class MediaSet:
    """Components that stay the same, whether or not they are packed."""

    __slots__ = ("_content",)

    def __init__(self, components: Components) -> None:
        self._content: Components | bytes = components

    @property
    def components(self) -> Components:
        """They stay unpacked."""
        components = self._content = self.read()
        return components

    def read(self) -> Components:
        if not isinstance(self._content, bytes):
            return self._content
        return tuple([_component(row) for row in expand(self._content)])

    def pack(self) -> None:
        content = self._content
        if content and not isinstance(content, bytes):
            self._content = squeeze([_row(each) for each in content])


NO_MEDIA: Final = MediaSet(())


class PackedService:
    """A service whose components are those of a MediaSet, all on the same terms."""

    __slots__ = ("_media", "_rest", "_terms")

    def __init__(self, service: ServiceInfo, media: MediaSet) -> None:
        first = service.components[0]
        self._rest = service._replace(components=())
        self._terms = (first.sharing, first.priority, first.capable, first.vulnerable)
        self._media = media

    def unpack(self) -> ServiceInfo:
        return self._rest._replace(components=tuple([on_terms(each, *self._terms) for each in self._media.read()]))


KeptService = ServiceInfo | PackedService | None


def packed(service: ServiceInfo, media: MediaSet) -> ServiceInfo | PackedService:
    """The service as it is, unless it can be made again from the media."""
    if not service.components:
        return service
    small = PackedService(service, media)
    return small if small.unpack() == service else service


def unpacked(service: KeptService) -> ServiceInfo | None:
    return service.unpack() if isinstance(service, PackedService) else service


def _row(component: MediaComponent) -> tuple[object, ...]:
    flows = [
        (each.number, each.filters, _number(each.status), _number(each.usage), *each[4:]) for each in component.flows
    ]
    return (component.number, _number(component.media_type), _number(component.status), flows, *component[4:])


def _number(member: MediaType | FlowStatus | FlowUsage | None) -> int | None:
    return None if member is None else member.value


def _component(row: Any) -> MediaComponent:
    number, media_type, status, flows, *rest = row
    kind = None if media_type is None else MediaType(media_type)
    return MediaComponent(number, kind, _status(status), tuple([_flow(each) for each in flows]), *rest)


def _flow(row: Any) -> SubComponent:
    number, filters, status, usage, *rest = row
    return SubComponent(number, filters, _status(status), None if usage is None else FlowUsage(usage), *rest)


def _status(number: int | None) -> FlowStatus | None:
    return None if number is None else FlowStatus(number)
