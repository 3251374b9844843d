"""What can be known to stop a learner before it starts."""

from importlib.util import find_spec

from lkis_stream.errors import ConfigError
from lkis_stream.formats.codecs.with_schema import check_schemas
from lkis_stream.service.config import ServeConfig
from lkis_stream.training.options import parse_options


def check_requirements(config: ServeConfig) -> None:
    try:
        options = parse_options(config.learn.train)
    except ConfigError as error:
        raise ConfigError(f"learn.train: {error}") from None
    if options.preset == "paper" and find_spec("torch") is None:
        raise ConfigError("learn.train: the paper preset needs PyTorch; install lkis-stream with its `train` extra")
    for path in config.learn.history:
        if not path.is_file():
            raise ConfigError(f"learn.history: there is no file {path}")
    check_schemas(config.input)
