"""The public listener: connections, the hit lane, and the handler behind it.

Imports point one way: listener, then handler, then lane and sender, then connection, then the
readers of a head and of a body.
"""
