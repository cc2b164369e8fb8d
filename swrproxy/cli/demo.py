"""`swrproxy demo`."""

import click


@click.command()
@click.option("--once", is_flag=True, help="Stop after the tour, instead of serving on.")
def demo(once: bool) -> None:
    """Show the proxy at work in front of a built-in origin that takes 3 s."""
    from swrproxy.cli import tour
    from swrproxy.processes import runtime

    runtime.run(lambda _: tour.run(once), "off")
