"""The sections of the configuration that only the daemon reads. Durations are in seconds."""

import socket
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from lkis_stream.times import DAY, parse_duration

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Duration = Annotated[Seconds, BeforeValidator(lambda given: parse_duration(str(given)) or given)]  # also as in 7d


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class ScoreSettings(_Section):
    every: int = Field(1, ge=0, le=2**31, description="Publish every Nth score of a stream. 0 or off: none.")
    forecast: bool = Field(True, description="Put the forecast in score events.")
    horizon: int = Field(10, ge=1, le=1000, description="Steps that a forecast looks ahead.")

    @field_validator("every", mode="before")
    @classmethod
    def _off_is_zero(cls, value: Any) -> Any:
        return 0 if value == "off" else value

    @property
    def published_horizon(self) -> int:
        return self.horizon if self.forecast and self.every else 0


class StreamSettings(_Section):
    limit: int = Field(1_000_000, ge=1, description="Most streams in one daemon. Further ones are dead-lettered.")
    silent_after: Seconds | Literal["auto", "off"] = Field(
        "auto", description="Open a silence incident after this long without a sample."
    )
    evict_after: Seconds | Literal["auto"] = Field("auto", description="Forget a stream after this long without one.")

    @field_validator("silent_after", mode="before")
    @classmethod
    def _yaml_reads_off_as_false(cls, value: Any) -> Any:
        return {False: "off", True: "auto"}[value] if isinstance(value, bool) else value


class StateSettings(_Section):
    checkpoint_samples: int = Field(8, ge=1, description="Save all streams after this many samples a stream.")
    checkpoint_interval: Seconds = Field(300, description="Save them after this long, however few samples came.")


class ServiceSettings(_Section):
    batch_size: int = Field(10_000, ge=1, le=1_000_000, description="Most records in one commit.")
    stall_timeout: Seconds = Field(120, description="Turn unhealthy and exit after this long without progress.")
    startup_timeout: Seconds = Field(60, description="How long to wait for the broker and the input topic at start.")
    reload_interval: Seconds = Field(2, description="How often to look for changed model files.")


class MetricsSettings(_Section):
    host: str = Field("127.0.0.1", min_length=1, description="Address for /metrics, /healthz and /readyz.")
    port: int = Field(9464, ge=0, le=65535, description="Their port. 0 picks a free one.")
    max_streams: int = Field(200, ge=0, description="Most streams with series of their own. Those in alarm come first.")
    max_channels: int = Field(64, ge=1, description="Most channels of a stream with series. Blamed ones come first.")
    peak_seconds: float = Field(
        30, ge=0.001, allow_inf_nan=False, description="The score gauge holds a peak this long. At least one scrape."
    )


class PrometheusSeed(_Section):
    url: str = Field(pattern=r"^https?://\S+$")
    queries: tuple[str, ...] = Field(min_length=1, description="Each as EXPR or NAME=EXPR.")
    span: Duration = Field(28 * DAY, description="How far back to ask.")
    step: Duration | None = Field(None, description="Between points. Default: the scrape interval.")
    token_file: Path | None = Field(None, description="Holds a bearer token.")
    tenant: str | None = Field(None, description="For Mimir or Cortex, as X-Scope-OrgID.")


class LearnSettings(_Section):
    """Read by the learner, whether it runs alone or as the daemon's child."""

    enabled: bool = Field(False, description="Run the learner as a child of the daemon, as --learn does.")
    min_rows: int = Field(300, ge=280, description="Rows of one stream from which a first model is trained.")
    max_rows: int = Field(50_000, ge=1_000, description="Most rows of one stream that are kept for training.")
    every: Duration = Field(7 * DAY, description="Try a new model after this much new data.")
    budget: float = Field(360, ge=0, allow_inf_nan=False, description="Processor seconds an hour for retraining.")
    memory: int = Field(256, ge=1, description="Megabytes for the rows that are kept.")
    max_streams: int = Field(20_000, ge=1, description="Most streams that the learner follows.")
    backlog: int = Field(20_000_000, ge=100_000, description="Most records of the input that are read again at start.")
    history: tuple[Path, ...] = Field((), description="History files to start from.")
    prometheus: PrometheusSeed | None = None
    max_models: int = Field(256, ge=0, description="Most streams with a model of their own.")
    columns: tuple[str, ...] = Field((), description="Patterns of the channels to watch. Default: all.")
    ignore: tuple[str, ...] = Field((), description="Patterns of the channels to leave out.")
    train: dict[str, Any] = Field({}, description="Options of `train`, such as timezone or false_alarms.")

    @field_validator("history", "columns", "ignore", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return (given,) if isinstance(given, str | Path) else given


class ConsoleSettings(_Section):
    """Read by the console, whether it runs alone or as the daemon's child."""

    enabled: bool = Field(False, description="Run the console as a child of the daemon, as --console does.")
    host: str = Field("127.0.0.1", min_length=1, description="Its address. Any but loopback needs a token.")
    port: int = Field(9465, ge=0, le=65535, description="Its port. 0 picks a free one.")
    token_file: Path | None = Field(None, description="Holds the token that people and programs must give.")
    url: str | None = Field(None, pattern=r"^https?://[^\s/?#@]+/?$", description="Where people reach it, for links.")
    index: Path | None = Field(None, description="Its SQLite file. Default: one in the user's cache folder.")
    max_incidents: int = Field(1_000_000, ge=1, description="Most ended incidents in the index. The oldest go first.")
    chart_megabytes: float = Field(512, ge=0, allow_inf_nan=False, description="Room in the index for charts.")

    @property
    def link(self) -> str:
        """The address for people, without a slash at its end."""
        host = socket.gethostname() if self.host in ("0.0.0.0", "::") else self.host
        return (self.url or f"http://{f'[{host}]' if ':' in host else host}:{self.port}").rstrip("/")


class LogSettings(_Section):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("format", "level", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value


class LoopSettings(_Section):
    scores: ScoreSettings = ScoreSettings()
    streams: StreamSettings = StreamSettings()
    state: StateSettings = StateSettings()
    service: ServiceSettings = ServiceSettings()
    log: LogSettings = LogSettings()
