"""The compiled hit lane. Without a compiler, the package installs without it."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension("swrproxy.front.lanes._lane", ["swrproxy/front/lanes/_lane.c"], optional=True)
    ]
)
