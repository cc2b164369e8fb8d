"""Where entries live: the memory tier, the shared store behind it, and the ledger of purges."""
