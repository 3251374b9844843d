"""The `notify` section of the configuration. Its addresses hold passwords and tokens."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, field_validator

from lkis_stream.times import parse_duration


def _seconds(given: Any) -> Any:
    return given if (seconds := parse_duration(str(given))) is None else seconds


_Wait = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_seconds)]


class NotifySettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    urls: tuple[SecretStr, ...] = Field((), description="Apprise's URLs, such as json://host:port/.")
    urls_file: Path | None = Field(None, description="Holds further ones, one a line.")
    alertmanager: tuple[SecretStr, ...] = Field((), description="The address of every member of the cluster.")
    min_score: float = Field(0, ge=0, allow_inf_nan=False, description="Tell of an anomaly once it scores this much.")
    group_wait: _Wait = Field(30, description="How long to wait for other streams with the same fault.")
    max_age: _Wait = Field(900, description="An alarm that is raised later than this after its sample is backlog.")
    topic: str | None = Field(
        None, pattern=r"^[A-Za-z0-9._-]{1,249}$", description="For its progress. Default: the alarms topic + .notify."
    )

    @field_validator("urls", "alertmanager", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        """A variable of the environment has spaces between several. Commas may be part of a URL."""
        return given.split() if isinstance(given, str) else given

    @field_validator("urls_file", mode="before")
    @classmethod
    def _no_url(cls, given: Any) -> Any:
        if "://" in str(given):  # the error for a missing file would show it
            raise ValueError("should be the path of a file; a URL goes into notify.urls")
        return given

    @property
    def enabled(self) -> bool:
        return bool(self.urls or self.urls_file or self.alertmanager)
