"""The compiled hit lane. Without a compiler, the package installs without it."""

from setuptools import Extension, setup

setup(ext_modules=[Extension("swrproxy.front._lane", ["swrproxy/front/_lane.c"], optional=True)])
