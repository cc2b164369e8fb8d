"""How commands reach a running proxy's admin listener."""

import functools
import http.client
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

import click
from click.core import ParameterSource

from swrproxy.cli.errors import BadInputError, CommandError, reporting_bad_input
from swrproxy.cli.serve import config_file
from swrproxy.config import addresses
from swrproxy.config.build import build_admin
from swrproxy.config.source import Source

_QUICK, _PATIENT = 30.0, 3600.0


@dataclass(frozen=True)
class Client:
    url: addresses.Url
    token: str | None
    prints_json: bool

    def get(
        self, path: str, query: Sequence[tuple[str, str]] = (), *, patient: bool = False
    ) -> Any:
        return self._call("GET", f"{path}?{urlencode(query, errors='replace')}", None, patient)

    def post(self, path: str, body: object, *, patient: bool = False) -> Any:
        return self._call("POST", path, json.dumps(body), patient)

    def post_bytes(self, path: str, query: Sequence[tuple[str, str]], body: bytes) -> Any:
        return self._call("POST", f"{path}?{urlencode(query, errors='replace')}", body, False)

    def _call(self, method: str, path: str, body: str | bytes | None, patient: bool) -> Any:
        url = self.url
        kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        connection = kind(url.host, url.port, timeout=_PATIENT if patient else _QUICK)
        headers = {"Authorization": f"Bearer {self.token}".encode()} if self.token else {}
        try:
            connection.request(method, url.target + path, body, headers)
            response = connection.getresponse()
            answer = json.loads(response.read())
        except OSError as error:
            cause = error.strerror or error
            raise CommandError(
                f"cannot reach the admin listener at {url}: {cause}; see --admin"
            ) from None
        except (ValueError, http.client.HTTPException):
            answer = None
        finally:
            connection.close()
        if not isinstance(answer, dict) or "Cache-Status" in response.headers:
            raise CommandError(f"{url} is not swrproxy's admin listener; see --admin")
        if response.status < 400:
            return answer
        if self.prints_json:
            click.echo(json.dumps(answer))
        hint = " Give it with --token or SWRPROXY_ADMIN_TOKEN." if response.status == 401 else ""
        raise (BadInputError if response.status == 400 else CommandError)(
            f"{answer.get('error') or answer.get('status')}{hint}"
        )

    def print(self, answer: object, for_people: Callable[[], None]) -> None:
        if self.prints_json:
            click.echo(json.dumps(answer))
        else:
            for_people()


def with_client(
    command: Callable[..., None], instead: Callable[[bool], bool] | None = None
) -> Callable[..., None]:
    """Give a command the options that find the admin listener, and a Client as first argument.

    Unless --admin is given, `instead` is tried first, with --json, and says if it did the work.
    """

    @click.option(
        "--admin",
        metavar="ADDRESS",
        envvar=("SWRPROXY_ADMIN", "SWRPROXY_ADMIN_LISTEN"),
        help="The admin listener.  [default: 127.0.0.1:8081]",
    )
    @click.option(
        "--token", envvar="SWRPROXY_ADMIN_TOKEN", help="Its token; or SWRPROXY_ADMIN_TOKEN."
    )
    @click.option(
        "--config",
        "-c",
        "path",
        metavar="FILE",
        envvar="SWRPROXY_CONFIG",
        help="Read both from this file.",
    )
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @functools.wraps(command)
    def run(
        admin: str | None, token: str | None, path: str | None, as_json: bool, **arguments: Any
    ) -> None:
        is_given = (
            click.get_current_context().get_parameter_source("admin") is ParameterSource.COMMANDLINE
        )
        if instead and not is_given and instead(as_json):
            return
        with reporting_bad_input():
            settings = build_admin(
                Source(config_file(path), {"admin.token": token} if token else {}).read()
            )
        if admin == "off" or not (admin or settings.listen):
            raise BadInputError("the admin listener is off")
        try:
            if not admin or "://" not in admin:
                address = addresses.address(admin or str(settings.listen))
                admin = f"http://{address.reachable}"
            client = Client(addresses.origin(admin), settings.token, as_json)
        except ValueError as error:
            raise BadInputError(f"--admin: {error}") from None
        command(client, **arguments)

    return run
