"""What the ssl module's OpenSSL can do and the module does not offer.

Only this file relies on how CPython lays out a TLS connection. It checks that layout before it
follows a pointer, and where the check fails, the proxy does without.
"""

import _ssl
import ctypes
import ssl
import sys

LIBRARY: str | None = getattr(_ssl, "__file__", None)  # None if it is a part of the interpreter
_SET_TICKET_KEYS = 59  # for SSL_CTX_ctrl


def address_of(connection: ssl.SSLObject) -> int | None:
    """Of its `SSL`, which lives as long as it does."""
    inner, words = getattr(connection, "_sslobj", None), ctypes.c_void_p * 3
    room = type(inner).__basicsize__ - object.__basicsize__
    if sys.implementation.name != "cpython" or room < ctypes.sizeof(words):
        return None
    socket, address, context = words.from_address(id(inner) + object.__basicsize__)
    return address if socket is None and context == id(connection.context) else None


def set_ticket_keys(context: ssl.SSLContext, keys: bytes) -> bool:
    """Whether it could. Contexts with the same 80 bytes resume each other's sessions."""
    connection = context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_side=True)
    try:
        library = ctypes.PyDLL(LIBRARY)
        context_of, control = library.SSL_get_SSL_CTX, library.SSL_CTX_ctrl
    except (OSError, AttributeError):
        return False
    if not (address := address_of(connection)):
        return False
    context_of.argtypes, context_of.restype = [ctypes.c_void_p], ctypes.c_void_p
    control.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_long, ctypes.c_char_p]
    return bool(control(context_of(address), _SET_TICKET_KEYS, len(keys), keys))
