"""TLS for the compiled lane: a small read or write does not enter Python (_records.h)."""

import asyncio
import ssl

from swrproxy.front import openssl
from swrproxy.front.lanes import _lane
from swrproxy.tls import TlsLayer

_CAN_CALL_OPENSSL = _lane.load_openssl(openssl.LIBRARY)


class CompiledTlsLayer(TlsLayer):
    async def start(self, above: asyncio.Protocol) -> None:
        await super().start(above)
        plain, address = self._plain, _CAN_CALL_OPENSSL and openssl.address_of(self._tls)
        if address and not plain.is_closing():
            records = _lane.Records(self, address, plain.is_closing, plain.write)
            vars(self).update(data_received=records.data_received, write=records.write)
            plain.set_protocol(self)  # uvloop looks the method up only then

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        for name in ("data_received", "write"):  # they refer to this layer in turn
            vars(self).pop(name, None)

    # What the records leave to it

    decrypt, encrypt = TlsLayer.data_received, TlsLayer.write

    def after_reading(self, data: bytes, code: int) -> None:
        """`code` is OpenSSL's reason for having read no more."""
        if code == ssl.SSL_ERROR_ZERO_RETURN:
            self.has_close_notify = True
        elif code != ssl.SSL_ERROR_WANT_READ:
            self._error = ssl.SSLError(code, "a record could not be read")
        self._deliver(data)
