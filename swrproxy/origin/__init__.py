"""Asking origins: connections, the limit on requests in flight, health and failover.

aiohttp's connection protocol, response parser and resolver do the work. Its ClientSession is not
used: it repeats requests unasked, shares connections that an origin has signed in, and costs more
than all the rest of an uncached request.
"""
