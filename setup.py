"""The compiled hit lane. Without a compiler, the package installs without it."""

from glob import glob

from setuptools import Extension, setup

LANES = "swrproxy/front/lanes"

setup(
    ext_modules=[
        Extension(
            "swrproxy.front.lanes._lane",
            [f"{LANES}/_lane.c"],
            depends=sorted(glob(f"{LANES}/*.h")),
            optional=True,
        )
    ]
)
