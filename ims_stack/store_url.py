"""The setting that names a store. Its text form never shows the password."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from ims_stack.address import Address
from ims_stack.settings import AS_TEXT, from_text

_FORM = "write redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE][?node=NAME], like redis://127.0.0.1:6379"
_ESCAPES = "In a password, write / ? # as %2F %3F %23"


@dataclass(frozen=True)
class StoreUrl:
    address: Address
    database: int = 0
    node: str = ""
    user: str = ""
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        login = f"{quote(self.user)}:***@" if self.password else ""
        return f"redis://{login}{self.address}/{self.database}" + (f"?node={quote(self.node)}" if self.node else "")

    @classmethod
    def parse(cls, text: str) -> StoreUrl:
        wrong = ValueError(f"this is not a store's URL; {_FORM}" + (f". {_ESCAPES}" if "@" in text else ""))
        try:
            url = urlsplit(text)
            port, database, query = url.port, int(url.path.removeprefix("/") or 0), dict(parse_qsl(url.query))
        except ValueError:  # whose message may quote the password
            raise wrong from None
        if url.scheme == "rediss":
            raise ValueError(f"a store cannot be reached over TLS; {_FORM}")
        if url.scheme != "redis" or not url.hostname or database < 0 or url.fragment or query.keys() - {"node"}:
            raise wrong
        if url.username and url.password is None:
            raise ValueError(f"a colon must come before the password; {_FORM}")
        user, password = unquote(url.username or ""), unquote(url.password or "")
        return cls(Address(url.hostname, port or 6379), database, query.get("node", ""), user, password)


StoreAt = Annotated[StoreUrl, from_text(StoreUrl, StoreUrl.parse), AS_TEXT]
