"""`swrproxy audit`: finds out by experiment what changes a site's pages."""
