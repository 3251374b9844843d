"""The parts of kafka-python that it does not promise to keep. These tests name the one that has moved."""

import ast
import inspect
import re
import tomllib
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "lkis_stream/kafka/kafka_python"
USED = {
    "kafka:KafkaAdminClient": "_controller_id _manager",
    "kafka:KafkaConsumer": "_coordinator _fetcher _manager _subscription",
    "kafka:KafkaProducer": "_accumulator _closed _metadata _sender _transaction_manager",
    "kafka.consumer.fetcher:Fetcher.PartitionRecords": "_consume_aborted_transactions_up_to _contains_abort_marker "
    "_is_batch_aborted aborted_producer_ids bytes_read check_crcs drain fetch_offset leader_epoch "
    "next_fetch_offset take",
    "kafka.coordinator.consumer:ConsumerCoordinator": "ensure_active_group ensure_active_group_async "
    "fetch_committed_offsets request_rejoin",
    "kafka.net.manager:KafkaConnectionManager": "_build_transport _net bootstrap bootstrapped call_soon cluster "
    "get_connection",
    "kafka.net.transport:KafkaTCPTransport": "_sock_recv",
    "kafka.producer.record_accumulator:RecordAccumulator": "_batches _flushes_in_progress _tp_lock begin_flush",
    "kafka.producer.sender:Sender": "_can_split config force_close wakeup",
    "kafka.producer.transaction_manager:TransactionManager": "begin_abort begin_commit send_offsets_to_transaction",
    "kafka.record.default_records:DefaultRecordBatch": "_buffer _maybe_uncompress _pos",
    "kafka.record.default_records:DefaultRecordBatchBuilder": "_batch_size _buffer _first_timestamp _last_offset "
    "_max_timestamp _num_records",
    "kafka.record.memory_records:MemoryRecordsBuilder": "_builder _next_offset is_full next_offset",
}
REMEDY = f"Adapt {FOLDER.relative_to(ROOT)}, and run tests/integration before moving the bound in pyproject.toml."


@pytest.mark.parametrize("owner", USED)
def test_the_library_still_has_what_we_use(owner):
    module, path = owner.split(":")
    try:
        kind = import_module(module)
        for name in path.split("."):
            kind = getattr(kind, name)
    except (ImportError, AttributeError):
        pytest.fail(f"kafka-python {version('kafka-python')} has no {owner}. {REMEDY}")
    source = "".join(inspect.getsource(base) for base in kind.__mro__ if base.__module__.startswith("kafka"))
    known = {*dir(kind), *re.findall(r"self\.(\w+) *=", source)}
    gone = sorted(set(USED[owner].split()) - known)
    assert not gone, f"kafka-python {version('kafka-python')} has no {gone} in {owner}. {REMEDY}"


def test_every_private_name_that_we_reach_for_is_listed():
    nodes = [node for file in FOLDER.glob("*.py") for node in ast.walk(ast.parse(file.read_text()))]
    private = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
    reached = {node.attr for node in private if ast.unparse(node.value) != "self"}
    assert reached and reached <= set(" ".join(USED.values()).split())


def test_the_version_is_bounded_from_above():
    requirements = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    bound = next(each.specifier for each in requirements if each.name == "kafka-python")
    installed = version("kafka-python")
    major, minor, *_ = installed.split(".")
    assert installed in bound and f"{major}.{int(minor) + 1}" not in bound, REMEDY
