"""What every kind of event carries."""

import msgspec

VERSION = 1


class RecordAddress(msgspec.Struct, gc=False):
    """Where in the input topic a sample came from."""

    partition: int
    offset: int
