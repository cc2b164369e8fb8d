"""The listener's certificates, as one TLS context that chooses among them by SNI."""

import re
import ssl
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from swrproxy.config.source import _unnamed_file

_FIRST = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_ALTERNATIVE_NAMES = bytes.fromhex("551d11")  # the OID 2.5.29.17
_EXTENSIONS, _DNS_NAME, _IP_ADDRESS = 0xA3, 0x82, 0x87


@dataclass(frozen=True, eq=False)
class Certificate:
    context: ssl.SSLContext  # with this one alone
    names: frozenset[str | bytes]  # host names, and packed IP addresses
    http2: bool
    chain: bytes
    key: bytes = field(repr=False)


def load(certificate: str, key: str, *, http2: bool) -> Certificate:
    """Raises OSError."""
    chain, secret, context = _read(certificate), _read(key), _context(http2)
    context.load_cert_chain(certificate, key, password="")
    pem = _FIRST.search(chain.decode("latin-1"))
    names = _names(ssl.PEM_cert_to_DER_cert(pem[0])) if pem else []
    return Certificate(context, frozenset(names), http2, chain, secret)


def choosing(loaded: Sequence[Certificate]) -> ssl.SSLContext:
    """An exact name comes before a wildcard. The first certificate is for all other names.

    Those that share a name share a context, in which OpenSSL picks a key that the client can use.
    Raises OSError.
    """
    sharing: dict[str | bytes, tuple[Certificate, ...]] = {}
    for certificate in loaded:
        for name in certificate.names:
            sharing[name] = (*sharing.get(name, ()), certificate)
    together, first = cache(_together), loaded[0]
    by_name = {name: together(group) for name, group in sharing.items()}
    alike = (other for other in loaded[1:] if first.names and other.names >= first.names)
    default = together((first, *alike))

    def choose(connection: ssl.SSLObject, name: str | None, _: ssl.SSLContext) -> None:
        name = (name or "").lower().rstrip(".")
        if chosen := by_name.get(name) or by_name.get("*." + name.partition(".")[2]):
            connection.context = chosen

    if loaded[1:]:
        default.sni_callback = choose
    return default


def _together(group: tuple[Certificate, ...]) -> ssl.SSLContext:
    if len(group) == 1:
        return group[0].context
    context = _context(group[0].http2)
    for certificate in reversed(group):  # it keeps the last for each type of key
        with _unnamed_file() as chain, _unnamed_file() as key:
            for file, content in ((chain, certificate.chain), (key, certificate.key)):
                file.write(content)
                file.seek(0)
            names = f"/dev/fd/{chain.fileno()}", f"/dev/fd/{key.fileno()}"
            context.load_cert_chain(*names, password="")
    return context


def _context(http2: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["h2", "http/1.1"] if http2 else ["http/1.1"])
    return context


def _read(name: str) -> bytes:
    with Path(name).open("rb") as file:
        content = file.read()
        file.seek(0)  # the name may be that of a descriptor, whose place all its readers share
    return content


def cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return "not PEM, encrypted, or not a matching pair"
    return str(error.strerror)


def _names(der: bytes) -> list[str | bytes]:
    """RFC 5280 §4.2.1.6. OpenSSL has just read the certificate, so it is well formed."""
    signed = _contents(_contents(der)[0])[0]
    lists = [_contents(part)[0] for tag, part in _elements(signed) if tag == _EXTENSIONS]
    extensions = [_contents(each) for listed in lists for each in _contents(listed)]
    found = [_contents(each[-1])[0] for each in extensions if each[0] == _ALTERNATIVE_NAMES]
    names = [element for each in found for element in _elements(each)]
    hosts = (name.decode("latin-1").lower() for tag, name in names if tag == _DNS_NAME)
    return [*hosts, *(name for tag, name in names if tag == _IP_ADDRESS)]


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
