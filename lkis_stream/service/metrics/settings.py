"""The `metrics` section of the configuration."""

from pydantic import BaseModel, ConfigDict, Field


class MetricsSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    host: str = Field("127.0.0.1", min_length=1, description="Address for /metrics, /healthz and /readyz.")
    port: int = Field(9464, ge=0, le=65535, description="Their port. 0 picks a free one.")
    max_streams: int = Field(200, ge=0, description="Most streams with series of their own. Those in alarm come first.")
    peak_seconds: float = Field(
        30, ge=0.001, allow_inf_nan=False, description="The score gauge holds a peak this long. At least one scrape."
    )
