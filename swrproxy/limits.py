"""Every fixed bound, per worker. docs/limits.md says what happens at each. Times are seconds."""

import resource

KIB = 1024
MIB = 1024 * KIB

# Clients
REQUEST_LINE = 16 * KIB
REQUEST_HEAD = 64 * KIB
HEADER_COUNT = 128
HEAD_TIME = 15.0
IDLE_TIME = 75.0
STALL_TIME = 60.0
TLS_STALL_TIME = 5.0  # after this, a reader's encrypted copies count as held bodies
STREAM_IDLE_TIME = 3600.0
CONNECTIONS = 20_000
SILENT_CONNECTIONS = 256  # new ones, whose first bytes the compiled lane is waiting for
SILENT_TIME = 0.05
HANDSHAKES = 2048
TICKET_KEY_TIME = 12 * 3600.0  # for which a node's workers share one key for TLS sessions
IDLE_TLS_CONNECTIONS = 2048
IDLE_TLS_GRACE_TIME = 2.0  # a busy client is idle too, between its requests
UNFINISHED_HEAD_BYTES = 64 * MIB
HTTP2_STREAMS = 100  # on one connection; all together have as many as there may be connections
HTTP2_WINDOW = 256 * KIB  # of one upload
HTTP2_HEAD = 128 * KIB  # is decoded, so that one over REQUEST_HEAD fails only its own stream
HTTP2_END_TIME = 1.0  # for the empty frame that may end a GET
HTTP2_PING_TIME = 1.0  # of silence from a connection's uploads
HTTP2_RESETS = (1000, 33)  # at once, and in each second after
HTTP2_ACKNOWLEDGEMENTS = 1000
HTTP2_CONTROL_FRAMES = 2000  # in half a second, beyond those that answer what was sent
STREAMED_UPLOADS = 256
RANGES = 200
QUERY_BYTES = 128 * MIB
EXAMINED_NAMES = 256  # of a request's cookies, or its parameters
GRAPHQL_BODY = 1 * MIB
GRAPHQL_DOCUMENT = 64 * KIB
GRAPHQL_TOKENS = 5000
GRAPHQL_QUEUE = 256
PERSISTED_QUERIES = 10_000

# Entries
VARIANTS = 32
RENEWAL_TIME = 86400.0  # after this long, 304s no longer keep a body: it is fetched whole
RENEWAL_BY_DATE_TIME = 3600.0  # the same, for a body with no ETag
READY_REPLIES = 64  # for one key
UNCOUNTED_REPLIES = 2048  # ready replies with hits to count; it takes a few microseconds for each
COMPRESSION_QUEUE = 1024
AUTH_CHECKS = 1024  # under way at once
AUTH_VERDICT_BYTES = 16 * MIB
GHOSTS = 2**17  # keys whose last entry a worker remembers, in 12 bytes each
MARKER_TIME = 120.0
PURGE_SELECTORS = 100_000
PURGE_PAGES = 1024
UNSENT_PURGES = 10_000

# Flights and origins
WAITERS = 10_000
WATCHING_FLIGHTS = 32
FLIGHT_BYTES = 256 * MIB
LEASE_TIME = 5.0
ORIGIN_REQUESTS = 1024
ORIGIN_QUEUE = 1024
RATE_GROUPS = 128  # in one period of max_rate; a lower rate is kept request by request
RATED_CLIENTS = 100_000  # on a node
ERROR_PAGE = 1 * MIB
ORIGIN_CONNECT_TIME = 5.0
ORIGIN_IDLE_TIME = 1.5  # below common servers' own, so that none closes as a request sets out
ORIGIN_CONNECTION_AGE = 30.0
ORIGIN_HEAD = 256 * KIB
ORIGIN_HEADER_COUNT = 256
TIED_CONNECTIONS = 512
DNS_TIME = 10.0
DNS_NAMES = 1024
REDIRECTS = 5
TOKEN_BYTES = 64 * KIB  # of origin_auth's file, or of a token endpoint's answer
TOKEN_TIME = 10.0
BACKGROUND_REFRESHES = 64
BACKLOG_BYTES = 64 * MIB
BACKOFF_TIME = 60.0
RETRY_AFTER_TIME = 3600.0
QUEUED_JOBS = 100_000

# Each `keep_fresh` budget
POPULAR_PAGES = 8000
PAGES_USED_ONCE = 2000
REPORTED_PAGES = 10_000  # whose uses a worker has counted and not yet reported
PAGE_BYTES = 2 * KIB  # its URL, and the headers that select its variant
PAGE_RECORD_BYTES = 4 * MIB
PAGE_IDLE_TIME = 30 * 86400.0

# The disk
SLICE = 4 * MIB  # part of the stored format
SLICES_AHEAD = 2
SLICE_FETCHES = 256
LARGEST_IN_MEMORY = 32 * MIB  # with a disk, whatever max_object_size says
CHECKED_SLICES = 32_768
DISK_THREADS = 4
DISK_TIME = 10.0

# Stores
STORE_TIME = 1.0
STORE_CONNECTIONS = 4
STORE_QUEUE = 20_000

# Operation
ADMIN_CONNECTIONS = 256
ADMIN_BODY = 1 * MIB
SITEMAP_BYTES = 50 * MIB
SITEMAP_URLS = 50_000
SITEMAP_FILES = 100
SITEMAP_REDIRECTS = 5
LOG_BYTES = 8 * MIB
TALLY_ROWS = 256
COMPARED_SLOTS = 8192
OBSERVED_RATE = 250  # requests to origins in a second; beyond that, they are sampled
WORKER_SILENCE_TIME = 15.0


def descriptors() -> int:
    """How many this process may open."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 2**20 if most == resource.RLIM_INFINITY else most


LISTED = 500  # URLs on a page of /entries
LISTING_WAIT = 10.0  # for other pages, which are made one at a time

# `swrproxy audit`
AUDIT_PAGES = 12
AUDIT_ASSETS = 6
AUDIT_NAMES = 16  # cookies of a site, and parameters of a URL
AUDIT_RATE = 20
AUDIT_TIME = 100  # that it plans for, unless the origin is slow
AUDIT_SLOW_TIME = 600  # at which it stops
AUDIT_SLOW_PAGE = 1.0  # seconds, from which audit writes max_wait
AUDIT_BODY = 2 * MIB
