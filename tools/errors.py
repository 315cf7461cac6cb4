"""The error that users see."""


class Error(Exception):
    """A failure told in one line, which names the cause and the way out."""
