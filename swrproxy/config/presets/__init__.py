"""Presets: route settings for a kind of application, as commented TOML. One may name another."""

from importlib.resources import files

NAMES = ("site", "wordpress", "django", "nextjs", "api")


def text(name: str) -> str:
    return files(__name__).joinpath(f"{name}.toml").read_text("utf-8")
