"""The compiled hit lane. Without a compiler, the package installs without it."""

from setuptools import Extension, setup

LANES = "swrproxy/front/lanes"

setup(
    ext_modules=[
        Extension(
            "swrproxy.front.lanes._lane",
            [f"{LANES}/_lane.c"],
            depends=[f"{LANES}/_head.h", f"{LANES}/_keys.h"],
            optional=True,
        )
    ]
)
