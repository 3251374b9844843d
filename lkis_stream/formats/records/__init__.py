"""Kafka records in, samples out."""

from lkis_stream.formats.records.decoder import Decoded, Decoder, Reject
from lkis_stream.formats.records.refusal import REASONS
from lkis_stream.formats.records.settings import InputSettings

__all__ = ["REASONS", "Decoded", "Decoder", "InputSettings", "Reject"]
