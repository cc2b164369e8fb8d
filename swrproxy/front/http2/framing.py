"""Follows a client's frames to tell whether a head is unfinished. The library does not say."""

import struct

_PREFACE, _FRAME_HEADER = 24, 9
_OF_A_HEAD, _END_HEADERS = (0x1, 0x9), 0x4  # HEADERS and CONTINUATION (RFC 9113 §6.2, §6.10)
_START = struct.Struct("!IB").unpack_from  # a frame's length with its type, and its flags


class Framing:
    def __init__(self) -> None:
        self._left, self._header = _PREFACE, b""  # to come of a payload; what has come of a header
        self._is_head, self._continues = True, False

    def feed(self, data: bytes | bytearray) -> bool:
        """Whether it ends inside a head, or inside a frame's header, which may begin one."""
        data, at = self._header + data, self._left
        while at + _FRAME_HEADER <= len(data):
            word, flags = _START(data, at)
            at += _FRAME_HEADER + (word >> 8)
            self._is_head = word & 0xFF in _OF_A_HEAD
            self._continues = self._is_head and not flags & _END_HEADERS
        self._header, self._left = data[at:], at - len(data) if at > len(data) else 0
        return bool(self._header or self._continues or (self._is_head and self._left))
