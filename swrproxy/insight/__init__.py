"""What recent traffic says: which URLs cost most, and which settings would gain most.

Everything here is bounded, is fed only by requests that reach the origin, and reports the names of
cookies, headers and parameters, never their values.
"""
