"""The PROXY protocol's header, in which a balancer names the client of a connection."""

import ipaddress
import re
from typing import NamedTuple

_BINARY = b"\r\n\r\n\0\r\nQUIT\n"
_TEXT = b"PROXY "
_LONGEST_LINE, LONGEST = 107, 16 + 0xFFFF
_LINE = re.compile(rb"PROXY (?:UNKNOWN[ -~]*|TCP([46]) (\S+) (\S+) ([0-9]{1,5}) ([0-9]{1,5}))\r\n")
# By family (unknown, IPv4, IPv6, Unix): the size of an IP address, and of both ends together.
_SIZES = {0: (0, 0), 1: (4, 12), 2: (16, 36), 3: (0, 216)}
_PP2_TYPE_SSL, _PP2_CLIENT_SSL = 0x20, 0x01


class Header(NamedTuple):
    client: bytes | None
    rest: bytes  # what follows the header
    used_tls: bool = False  # the client did, towards the balancer


def read(data: bytes) -> Header | None:
    """None until enough has come to tell.

    There is no client if the header names none, as a balancer's own check does, or if there
    is no header. Raises ValueError.
    """
    if data.startswith(_BINARY):
        return _binary(data)
    if data.startswith(_TEXT):
        return _text(data)
    return None if _BINARY.startswith(data) or _TEXT.startswith(data) else Header(None, data)


def _text(data: bytes) -> Header | None:
    end = data.find(b"\n", 0, _LONGEST_LINE) + 1
    if not end and len(data) < _LONGEST_LINE:
        return None
    if (line := _LINE.fullmatch(data[:end])) is None:
        raise ValueError("the PROXY line is malformed")
    if not line[1]:
        return Header(None, data[end:])
    kind = ipaddress.IPv4Address if line[1] == b"4" else ipaddress.IPv6Address
    source, _ = (kind(text.decode()) for text in line.group(2, 3))
    if max(map(int, line.group(4, 5))) > 65535 or b"%" in line[0]:
        raise ValueError("the PROXY line is malformed")
    return Header(_written(source), data[end:])


def _binary(data: bytes) -> Header | None:
    if len(data) < 16:
        return None
    command, sizes, end = data[12], _SIZES.get(data[13] >> 4), 16 + int.from_bytes(data[14:16])
    if command not in (0x20, 0x21) or sizes is None:
        raise ValueError("the PROXY header is malformed")
    if len(data) < end:
        return None
    if command == 0x20:
        return Header(None, data[end:])
    size, fields_start = sizes[0], 16 + sizes[1]
    if size and end < fields_start:
        raise ValueError("the PROXY header is too short for its addresses")
    client = _written(ipaddress.ip_address(data[16 : 16 + size])) if size else None
    return Header(client, data[end:], _says_tls(data[fields_start:end]))


def _says_tls(fields: bytes) -> bool:
    """Each field is a type, a length of two bytes, and a value."""
    at = 0
    while at + 3 < len(fields):
        length = int.from_bytes(fields[at + 1 : at + 3])
        if fields[at] == _PP2_TYPE_SSL and length:
            return bool(fields[at + 3] & _PP2_CLIENT_SSL)
        at += 3 + length
    return False


def _written(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> bytes:
    return str(getattr(address, "ipv4_mapped", None) or address).encode()
