"""Errors whose message is written for the user. The command line prints them with no traceback."""


class LdpstreamError(Exception):
    """The work could not be done. The command line exits with status 1."""


class UsageError(LdpstreamError, ValueError):
    """An argument or the monitor file is wrong. The command line exits with status 2."""


class InputError(LdpstreamError, ValueError):
    """Data cannot be read as it stands. The message names the cause and the place."""
