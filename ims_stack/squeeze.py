"""Plain values kept in less memory. The bytes never leave the process."""

from __future__ import annotations

import marshal
import zlib
from typing import Any, Final

# For a few kilobytes, zlib's default state costs more to set up than they do to compress.
_LEVEL: Final = 1
_RAW_WINDOW: Final = -12
_MEMORY_LEVEL: Final = 3


def squeeze(values: list[Any]) -> bytes:
    packer = zlib.compressobj(_LEVEL, zlib.DEFLATED, _RAW_WINDOW, _MEMORY_LEVEL)
    return packer.compress(marshal.dumps(values)) + packer.flush()


def expand(data: bytes) -> list[Any]:
    values: list[Any] = marshal.loads(zlib.decompress(data, _RAW_WINDOW))
    return values
