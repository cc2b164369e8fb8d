"""`swrproxy health`."""

import json
import os
import socket
from functools import partial

import click

from swrproxy.cli.client import Client, with_client
from swrproxy.cli.errors import CommandError

_ANSWER_TIME = 4.0


def _show(facts: dict[str, str], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(facts))
    if facts["status"] != "ready":
        raise CommandError(facts["status"])
    if not as_json:
        click.echo("{status}; mode {mode}; the store is {store}".format_map(facts))


def _ask_the_socket(as_json: bool) -> bool:
    path = os.environ.get("SWRPROXY_HEALTH_SOCKET", "")
    if not os.path.exists(path):
        return False
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_ANSWER_TIME)
            connection.connect(path)
            facts = json.loads(connection.recv(4096))
    except (OSError, ValueError) as error:
        raise CommandError(f"the process at {path} does not answer: {error}") from None
    _show(facts, as_json)
    return True


@click.command()
@partial(with_client, instead=_ask_the_socket)
def health(client: Client) -> None:
    """Exit with 0 if the proxy or worker is ready. This is the container's health check."""
    _show(client.get("/readyz"), client.prints_json)
