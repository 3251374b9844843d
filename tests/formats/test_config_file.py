import pytest
from pydantic import BaseModel, ConfigDict

from lkis_stream.errors import ConfigError
from lkis_stream.formats.config_file import read_yaml, validate


class Inner(BaseModel):
    model_config = ConfigDict(extra="forbid")
    port: int = 1
    topic: str = ""


class Outer(BaseModel):
    model_config = ConfigDict(extra="forbid")
    kafka: Inner = Inner()
    name: str = ""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "config.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return validate(Outer, read_yaml(path), path.name)

    return load


TEXT = "name: débit\nkafka:\n  port: 9092\n  topic: 007\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\u00a0"),
        f"```yaml\n{TEXT}```\n",
        TEXT.replace("port: 9092", "<<: {port: '9092'}"),
    ],
)
def test_reads_the_same(load, content):
    assert load(content) == Outer(name="débit", kafka=Inner(port=9092, topic="007"))


@pytest.mark.parametrize("content", ["", "# nothing\n", "kafka:\nname: ~\n"])
def test_empty_values_leave_the_defaults(load, content):
    assert load(content) == Outer()


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("kafka:\n  prot: hunter2", r"unknown key 'kafka.prot'; did you mean 'port'\?"),
        ("topic: hunter2", r"did you mean 'kafka.topic'\?"),
        ("kafka: {port:hunter2, topic:hunter2 x: 1}", "unknown key"),
        ("kafka:\n  port: hunter2", "kafka.port: should be a valid integer"),
        ("name: a\nname: hunter2", "line 2: the key 'name' stands twice"),
        ("kafka:\n\tport: hunter2", "line 2.*tab"),
        ('name: "hunter2\n', "not valid YAML"),
        ("name: *hunter2", "line 1"),
        ("name: !hunter2", "needs quotes"),
        ("name:hunter2", "space after the colon"),
        ("name: &a [*a]", "refers to itself"),
        pytest.param(BOMB, "more than 100,000 entries", id="aliases"),
    ],
)
def test_errors_name_the_place_and_never_the_value(load, content, message):
    with pytest.raises(ConfigError, match=message) as error:
        load(content)
    assert "hunter2" not in str(error.value)
