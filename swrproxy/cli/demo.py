"""`swrproxy demo`."""

import socket
from contextlib import suppress

import click

from swrproxy.cli.errors import BadInputError
from swrproxy.config import addresses


@click.command()
@click.option("--once", is_flag=True, help="Stop after the tour, instead of serving on.")
@click.option("--only-origin", metavar="ADDRESS", help="Run only the slow origin, on this address.")
@click.option("--listen", metavar="ADDRESS", help="[default: 127.0.0.1:8080, or a free port]")
@click.option("--admin-listen", metavar="ADDRESS", help="[default: 127.0.0.1:8081, or a free port]")
def demo(once: bool, only_origin: str | None, listen: str | None, admin_listen: str | None) -> None:
    """Show the proxy at work in front of a built-in origin that takes 3 s."""
    from swrproxy.cli import tour
    from swrproxy.processes import runtime

    def bind(flag: str, given: str | None, usual_port: int = 0) -> socket.socket:
        if given is None:
            with suppress(runtime.StartError):
                return runtime.bind(addresses.Address("127.0.0.1", usual_port))
        try:
            return runtime.bind(addresses.address(given or "0"))
        except (ValueError, runtime.StartError) as error:
            raise BadInputError(f"{flag}: {error}") from None

    if only_origin is not None and (listen or admin_listen):
        raise BadInputError("--only-origin runs no proxy, so it takes no other address")
    origin = bind("--only-origin", only_origin)
    if only_origin is not None:
        return runtime.run(lambda _: tour.run_origin(origin), "off")
    public, admin = bind("--listen", listen, 8080), bind("--admin-listen", admin_listen, 8081)
    return runtime.run(lambda _: tour.run(origin, public, admin, once), "off")
