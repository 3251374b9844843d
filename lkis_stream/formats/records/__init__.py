"""Kafka records in, samples out."""

from lkis_stream.formats.codecs.refusal import REASONS
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.decoded import Decoded, Reject
from lkis_stream.formats.records.decoder import Decoder

__all__ = ["REASONS", "Decoded", "Decoder", "InputSettings", "Reject"]
