"""Bytes under keys, with expiry and one atomic operation. Nothing here knows about HTTP."""
