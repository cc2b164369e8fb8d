"""The PROXY protocol's header, in which a balancer names the client of a connection."""

import ipaddress
import re

_BINARY = b"\r\n\r\n\0\r\nQUIT\n"
_TEXT = b"PROXY "
_LONGEST_LINE, LONGEST = 107, 4096
_LINE = re.compile(rb"PROXY (?:UNKNOWN[ -~]*|TCP([46]) (\S+) (\S+) ([0-9]{1,5}) ([0-9]{1,5}))\r\n")
_ADDRESS_SIZES = {0: 0, 1: 4, 2: 16, 3: 0}  # by family: unknown, IPv4, IPv6, Unix


def read(data: bytes) -> tuple[bytes | None, bytes] | None:
    """The client's address and what follows the header; None until enough has come to tell.

    There is no address if the header names no client, as a balancer's own check does, or if there
    is no header. Raises ValueError.
    """
    if data.startswith(_BINARY):
        return _binary(data)
    if data.startswith(_TEXT):
        return _text(data)
    return None if _BINARY.startswith(data) or _TEXT.startswith(data) else (None, data)


def _text(data: bytes) -> tuple[bytes | None, bytes] | None:
    end = data.find(b"\n", 0, _LONGEST_LINE) + 1
    if not end and len(data) < _LONGEST_LINE:
        return None
    if (line := _LINE.fullmatch(data[:end])) is None:
        raise ValueError("the PROXY line is malformed")
    if not line[1]:
        return None, data[end:]
    kind = ipaddress.IPv4Address if line[1] == b"4" else ipaddress.IPv6Address
    source, _ = (kind(text.decode()) for text in line.group(2, 3))
    if max(map(int, line.group(4, 5))) > 65535 or b"%" in line[0]:
        raise ValueError("the PROXY line is malformed")
    return _written(source), data[end:]


def _binary(data: bytes) -> tuple[bytes | None, bytes] | None:
    if len(data) < 16:
        return None
    command, size, end = (
        data[12],
        _ADDRESS_SIZES.get(data[13] >> 4),
        16 + int.from_bytes(data[14:16]),
    )
    if command not in (0x20, 0x21) or size is None or end > LONGEST:
        raise ValueError("the PROXY header is malformed")
    if len(data) < end:
        return None
    if command == 0x20 or not size:
        return None, data[end:]
    if end < 16 + 2 * size + 4:
        raise ValueError("the PROXY header is too short for its addresses")
    return _written(ipaddress.ip_address(data[16 : 16 + size])), data[end:]


def _written(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> bytes:
    return str(getattr(address, "ipv4_mapped", None) or address).encode()
