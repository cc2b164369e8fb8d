"""Gets a token by OAuth 2's client credentials grant (RFC 6749 §4.4).

An endpoint's words may repeat what it was sent, so only the standard error codes are passed on.
"""

import math
from base64 import b64encode
from contextlib import suppress
from urllib.parse import quote_plus, urlencode

import msgspec

from swrproxy import limits
from swrproxy.config.settings import Party, RouteSettings
from swrproxy.config.tokens import IS_SENDABLE
from swrproxy.origin.errors import OriginError
from swrproxy.origin.exchange import Exchanges

_ERRORS = {  # §5.2
    "invalid_client": "refused client_id or client_secret",
    "invalid_scope": "refused the scope",
    "unauthorized_client": "does not allow this client the client_credentials grant",
    "unsupported_grant_type": "does not offer the client_credentials grant",
    "invalid_grant": "refused the grant",
    "invalid_request": "found the request incomplete",
    "access_denied": "denied access",
}
_HEADERS = {
    b"content-type": b"application/x-www-form-urlencoded",
    b"accept": b"application/json",
    b"user-agent": b"swrproxy",
}


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float | None = None


class _Refusal(msgspec.Struct):
    error: str


class TokenEndpoint:
    def __init__(self, settings: RouteSettings, exchanges: Exchanges) -> None:
        assert settings.origin_auth.token_url is not None
        self._settings, self._url = settings, settings.origin_auth.token_url
        self._exchanges = exchanges
        # §2.3.1 lets the secret go in a Basic header or in the form, and many endpoints take one.
        self._in_the_form = False

    async def token(self) -> tuple[str, float]:
        """A new token, and its lifetime. Raises ValueError with the cause."""
        status, body = await self._ask(self._in_the_form)
        if status in (400, 401):
            other_status, other_body = await self._ask(not self._in_the_form)
            if other_status == 200:
                self._in_the_form, status, body = not self._in_the_form, other_status, other_body
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            # Some give `expires_in` as text.
            grant = msgspec.json.decode(body, type=_Grant, strict=False)
            if 200 <= status < 300 and IS_SENDABLE(grant.access_token):
                seconds = grant.expires_in or 0
                return grant.access_token, seconds if seconds > 0 else math.inf
        raise ValueError(f"{self._url.server} {_refusal(status, body)} (status {status})")

    async def _ask(self, in_the_form: bool) -> tuple[int, bytes]:
        auth, headers = self._settings.origin_auth, _HEADERS.copy()
        form = {"grant_type": "client_credentials", "scope": auth.scope, "audience": auth.audience}
        if in_the_form:
            form |= {"client_id": auth.client_id, "client_secret": auth.client_secret}
        else:
            login = f"{quote_plus(auth.client_id or '')}:{quote_plus(auth.client_secret or '')}"
            headers[b"authorization"] = b"Basic " + b64encode(login.encode())
        try:
            response = await self._exchanges.ask_endpoint(
                self._settings,
                self._url,
                headers,
                timeout=min(limits.TOKEN_TIME, self._settings.origin_timeout),
                body=urlencode({name: value for name, value in form.items() if value}).encode(),
                party=Party.TOKEN_ENDPOINT,
            )
            try:
                return response.answer.status, await response.peek(limits.TOKEN_BYTES) or b""
            finally:
                response.close()
        except OriginError as error:
            raise ValueError(f"{self._url.server} did not answer: {error}") from None


def _refusal(status: int, body: bytes) -> str:
    with suppress(msgspec.DecodeError, ValueError, RecursionError, KeyError):
        code = msgspec.json.decode(body, type=_Refusal).error
        return f"{_ERRORS[code]}: {code}"
    return _ERRORS["invalid_client"] if status == 401 else "gave no usable access_token"
