"""HTTP/2, towards clients. Nothing here is imported unless `http2` is set."""
