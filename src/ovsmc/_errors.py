"""The errors that ovsmc raises."""


class OvsmcError(Exception):
    """The base of this library's own errors."""


class DataError(OvsmcError, ValueError):
    """Observations, inputs or a file cannot be used as they are."""
