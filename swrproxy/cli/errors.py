"""Errors as a command reports them: a line each, and an exit code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import click

from swrproxy.config.text import ConfigError


class CommandError(click.ClickException):
    def show(self, file: IO[Any] | None = None) -> None:
        for line in self.message.splitlines():
            click.echo(f"swrproxy: {plain(line)}", err=True)


class BadInputError(CommandError):
    exit_code = 2


@contextmanager
def reporting_bad_input() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise BadInputError(str(error)) from None


def plain(value: object) -> str:
    """Text from anywhere, unable to steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value))
