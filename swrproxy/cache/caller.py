"""What the cache needs of the client behind a request, beside the request itself."""

from msgspec import Struct

from swrproxy.origin.connection import Content
from swrproxy.origin.exchange import Inform
from swrproxy.origin.pool import Tie


class Caller(Struct):
    upload: Content = None  # the body of a request that passes
    inform: Inform | None = None
    tie: Tie | None = None  # set once its connection has begun to sign in
