"""Lists of names or paths in which `*` stands for any run of characters, and nothing else does."""

import fnmatch
import re
from collections.abc import Iterable
from urllib.parse import unquote, unquote_to_bytes


class Patterns:
    def __init__(self, patterns: Iterable[str]) -> None:
        # fnmatch's translation cannot be made to backtrack, however many stars there are.
        decoded = (unquote(pattern, errors="surrogateescape") for pattern in patterns)
        escaped = (re.sub(r"[?\[]", r"[\g<0>]", pattern) for pattern in decoded)
        either = "|".join(map(fnmatch.translate, escaped))
        self._match = re.compile(either.encode(errors="surrogateescape")).match if either else None

    def __bool__(self) -> bool:
        return self._match is not None

    def __contains__(self, text: bytes) -> bool:
        """`text` is read as an origin would read it: after percent-decoding."""
        if self._match is None:
            return False
        return self._match(unquote_to_bytes(text) if b"%" in text else text) is not None
