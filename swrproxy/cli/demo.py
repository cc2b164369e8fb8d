"""`swrproxy demo`."""

import click

from swrproxy.cli.errors import BadInputError
from swrproxy.config import addresses


@click.command()
@click.option("--once", is_flag=True, help="Stop after the tour, instead of serving on.")
@click.option("--only-origin", metavar="ADDRESS", help="Run only the slow origin, on this address.")
def demo(once: bool, only_origin: str | None) -> None:
    """Show the proxy at work in front of a built-in origin that takes 3 s."""
    from swrproxy.cli import tour
    from swrproxy.processes import runtime

    if only_origin is None:
        return runtime.run(lambda _: tour.run(once), "off")
    try:
        bound = runtime.bind(addresses.address(only_origin))
    except (ValueError, runtime.StartError) as error:
        raise BadInputError(f"--only-origin: {error}") from None
    runtime.run(lambda _: tour.run_origin(bound), "off")
