"""The `kafka` section of the configuration."""

import re
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator, model_validator

from lkis_stream.errors import ConfigError

_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?")
_URL = re.compile(rf"https?://{_ADDRESS.pattern}(/[!-~]*)?")
_PASSWORD = "password", "password_file"
# The keys that a mechanism needs, and the others that it takes.
_SASL_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "OAUTHBEARER": (("username", "token_url"), (*_PASSWORD, "scope", "extensions")),
    "AWS_MSK_IAM": (("region",), ()),
}


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, coerce_numbers_to_str=True)


def _read_secret(value: SecretStr | None, path: Path | None, key: str) -> str | None:
    if path is None:
        return None if value is None else value.get_secret_value()
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{key}: cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{key}: {path} is not UTF-8 text") from None


class TlsSettings(_Section):
    enabled: bool = True
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: SecretStr | None = None
    key_password_file: Path | None = None
    verify: bool = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.key_password and self.key_password_file:
            raise ValueError("give key_password or key_password_file, not both")
        return self

    def secret(self) -> str | None:
        return _read_secret(self.key_password, self.key_password_file, "kafka.tls.key_password_file")


class SaslSettings(_Section):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] = "PLAIN"
    username: str | None = Field(None, min_length=1)
    password: SecretStr | None = None
    password_file: Path | None = None
    token_url: str | None = None
    scope: str | None = None
    extensions: dict[str, str] = Field(default_factory=dict)
    region: str | None = Field(None, pattern=r"^[a-z0-9-]+$")

    @field_validator("token_url")
    @classmethod
    def _web_address(cls, value: str | None) -> str | None:
        if value is not None and not _URL.fullmatch(value):
            raise ValueError("expected https://HOST/PATH, without a user or a password")
        return value

    @field_validator("mechanism", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.upper() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _fits_mechanism(self) -> Self:
        needed, optional = _SASL_KEYS.get(self.mechanism, (("username",), _PASSWORD))
        if absent := [key for key in needed if not getattr(self, key)]:
            raise ValueError(f"{absent[0]} is required for {self.mechanism}")
        if unused := [key for key, value in self if value and key not in ("mechanism", *needed, *optional)]:
            raise ValueError(f"{self.mechanism} does not use {' or '.join(unused)}")
        if "password" in optional and bool(self.password) == bool(self.password_file):
            raise ValueError("give either password_file or a password (as LKIS_KAFKA__SASL__PASSWORD)")
        return self

    @property
    def uses_tokens(self) -> bool:
        return self.mechanism in ("OAUTHBEARER", "AWS_MSK_IAM")

    def secret(self) -> str | None:
        return _read_secret(self.password, self.password_file, "kafka.sasl.password_file")


class KafkaSettings(_Section):
    bootstrap_servers: str = "localhost:9092"
    group: str = Field("lkis-stream", min_length=1)
    client: Literal["kafka-python", "confluent"] = "kafka-python"
    guarantee: Literal["exactly_once", "at_least_once"] = "exactly_once"
    start_from: Literal["earliest", "latest"] = "earliest"
    session_timeout: float = Field(20.0, ge=1, le=1800)
    transaction_timeout: float = Field(12.0, ge=1, le=900)
    request_timeout: float = Field(15.0, ge=1, le=300)
    replication_factor: int | None = Field(None, ge=1, le=32767)
    tls: TlsSettings | None = None
    sasl: SaslSettings | None = None
    # Kept out of repr because a pass-through option can be a secret.
    options: dict[str, Any] = Field(default_factory=dict, repr=False)

    @field_validator("bootstrap_servers", mode="before")
    @classmethod
    def _host_and_port(cls, value: Any) -> str:
        addresses = [str(each).strip() for each in (value if isinstance(value, list) else str(value).split(","))]
        matches = [_ADDRESS.fullmatch(address) for address in addresses]
        if not matches or not all(match and 0 < int(match[2] or 9092) < 65536 for match in matches):
            raise ValueError("expected HOST:PORT, or several with commas between them")
        return ",".join(f"{match[1]}:{match[2] or 9092}" for match in matches if match)

    @field_validator("tls", mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        return {"enabled": value} if isinstance(value, bool | str) else value

    @field_validator("tls")
    @classmethod
    def _none_if_off(cls, value: TlsSettings | None) -> TlsSettings | None:
        return value if value and value.enabled else None

    @property
    def security_protocol(self) -> str:
        if self.sasl:
            return "SASL_SSL" if self.tls else "SASL_PLAINTEXT"
        return "SSL" if self.tls else "PLAINTEXT"
