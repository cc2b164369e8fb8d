"""The listener's certificates, as one TLS context that chooses among them by SNI."""

import re
import ssl
from collections.abc import Iterator, Sequence
from pathlib import Path

_FIRST = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_ALTERNATIVE_NAMES = bytes.fromhex("551d11")  # the OID 2.5.29.17
_EXTENSIONS, _DNS_NAME = 0xA3, 0x82


def load(certificate: str, key: str, *, http2: bool) -> tuple[ssl.SSLContext, list[str]]:
    """A context for one pair of files, and the host names that it is for. Raises OSError."""
    with Path(certificate).open(encoding="latin-1") as file:
        pem = _FIRST.search(file.read())
        file.seek(0)  # the name may be that of a descriptor, whose place all its readers share
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["h2", "http/1.1"] if http2 else ["http/1.1"])
    context.load_cert_chain(certificate, key, password="")
    return context, _names(ssl.PEM_cert_to_DER_cert(pem[0])) if pem else []


def choosing(loaded: Sequence[tuple[ssl.SSLContext, list[str]]]) -> ssl.SSLContext:
    """An exact name comes before a wildcard. The first certificate is for all other names."""
    by_name = {name: context for context, names in reversed(loaded) for name in names}

    def choose(connection: ssl.SSLObject, name: str | None, _: ssl.SSLContext) -> None:
        name = (name or "").lower().rstrip(".")
        if chosen := by_name.get(name) or by_name.get("*." + name.partition(".")[2]):
            connection.context = chosen

    if loaded[1:]:
        loaded[0][0].sni_callback = choose
    return loaded[0][0]


def cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return "not PEM, encrypted, or not a matching pair"
    return str(error.strerror)


def _names(der: bytes) -> list[str]:
    """RFC 5280 §4.2.1.6. OpenSSL has just read the certificate, so it is well formed."""
    signed = _contents(_contents(der)[0])[0]
    lists = [_contents(part)[0] for tag, part in _elements(signed) if tag == _EXTENSIONS]
    extensions = [_contents(each) for listed in lists for each in _contents(listed)]
    found = [_contents(each[-1])[0] for each in extensions if each[0] == _ALTERNATIVE_NAMES]
    names = (name for each in found for tag, name in _elements(each) if tag == _DNS_NAME)
    return [name.decode("latin-1").lower() for name in names]


def _contents(der: bytes) -> list[bytes]:
    return [content for _, content in _elements(der)]


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    while len(der) > 1:
        start, length = 2, der[1]
        if length & 0x80:
            start += length & 0x7F
            length = int.from_bytes(der[2:start])
        yield der[0], der[start : start + length]
        der = der[start + length :]
