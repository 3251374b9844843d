"""Errors that a user can mend. The command line prints their message and no traceback."""


class LkisError(Exception):
    """Base class. The message names the cause, the place and, where there is one, the remedy."""


class DataError(LkisError, ValueError):
    """Measurements that cannot be read or used."""


class ConfigError(LkisError, ValueError):
    """An option, flag or configuration key that is unknown or out of range."""


class ModelFileError(LkisError):
    """A model file that is missing, damaged, foreign or too new."""


class StateError(LkisError):
    """Stored stream state that is damaged or too new."""
