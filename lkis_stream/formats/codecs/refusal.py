"""Why a record cannot be used. The codes appear in dead letters and as metric labels."""

from typing import Literal, get_args

Reason = Literal[
    "malformed",
    "avro",
    "protobuf",
    "unknown_schema",
    "no_channels",
    "ambiguous_field",
    "not_a_number",
    "bad_timestamp",
    "bad_stream",
    "too_large",
    "too_deep",
    "too_many_samples",
    "too_many_fields",
    "key_too_long",
]
REASONS: tuple[Reason, ...] = get_args(Reason)

# Why a sound record is passed over. These are only counted.
SkipReason = Literal["other_channels", "filtered"]
SKIP_REASONS: tuple[SkipReason, ...] = get_args(SkipReason)


class Refusal(Exception):
    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
