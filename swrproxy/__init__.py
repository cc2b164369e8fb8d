"""A stale-while-revalidate reverse proxy.

swrproxy is a program. Its public Python surface is `__version__`; every module is internal.
"""

__version__ = "0.4.0"
__all__ = ["__version__"]
