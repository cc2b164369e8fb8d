"""A token in a file, as `origin_auth` reads it."""

import re
from pathlib import Path

from swrproxy import limits
from swrproxy.config.text import ConfigError, decode

IS_SENDABLE = re.compile(r"[!-~]([ -~]*[!-~])?").fullmatch


def read_token(path: Path) -> str:
    """It blocks. Raises ValueError, whose words hold nothing of the file's text."""
    try:
        if path.exists() and not path.is_file():  # a pipe would never answer a second time
            raise ValueError("it is not a plain file")
        with path.open("rb") as file:
            data = file.read(limits.TOKEN_BYTES + 1)
        token = decode(data, "").strip()
    except OSError as error:
        raise ValueError(error.strerror) from None
    except ConfigError:
        raise ValueError("it is not text") from None
    if not token:
        raise ValueError("it is empty")
    if len(data) > limits.TOKEN_BYTES or not IS_SENDABLE(token):
        raise ValueError("it must be one line of ASCII, of at most 64 KiB")
    return token
