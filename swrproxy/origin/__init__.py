"""Asking origins: the HTTP client, the limit on requests in flight, and health."""
