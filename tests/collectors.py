"""Records in the shapes that collectors send. They follow each tool's documentation, and no tool made them."""

import json
from datetime import UTC, datetime

import numpy as np

START = 1_741_932_000
GIB = 1 << 30


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def telegraf_scans(count, seed=0, host="web1", fault=range(0)):
    """For each interval of 10 s, the stock inputs' metrics in the order in which they happened to finish."""
    rng, received, sent = np.random.default_rng(seed), 10**9, 10**8
    for row in range(count):
        load = 20 + 8 * np.sin(row / 15) + rng.normal()
        used = int((3 + 0.2 * np.sin(row / 40) + 0.01 * rng.normal() + 3 * (row in fault)) * GIB)
        received, sent = received + int(rng.normal(5e5, 3e4)), sent + int(rng.normal(2e5, 1e4))
        metrics = [
            (
                "cpu",
                {"cpu": cpu},
                {"usage_user": (user := load + rng.normal()), "usage_idle": 97 - user, "usage_nice": 0.0},
            )
            for cpu in ("cpu0", "cpu1", "cpu-total")
        ]
        for device, path, share in (("sda1", "/", 41), ("sdb1", "/data", 78)):
            tags = {"device": device, "fstype": "ext4", "mode": "rw", "path": path}
            metrics.append(("disk", tags, {"total": 100 * GIB, "used_percent": share + 0.01 * rng.normal()}))
        metrics.append(("mem", {}, {"total": 8 * GIB, "used": used, "used_percent": used / (8 * GIB) * 100}))
        metrics.append(("net", {"interface": "eth0"}, {"bytes_recv": received, "bytes_sent": sent, "err_in": 0}))
        yield [
            {"fields": fields, "name": name, "tags": tags | {"host": host}, "timestamp": START + 10 * row}
            for name, tags, fields in (metrics[at] for at in rng.permutation(len(metrics)))
        ]


def as_json(metric):
    return json.dumps(metric).encode()


def as_line(metric):
    tags = "".join(f",{tag}={value}" for tag, value in sorted(metric["tags"].items()))
    fields = ",".join(f"{name}={value}{'i' * isinstance(value, int)}" for name, value in metric["fields"].items())
    return f"{metric['name']}{tags} {fields} {metric['timestamp'] * 10**9}\n".encode()


def tag_value(time, name, value, **more):
    return as_json({"timestamp": time, "tag": name, "value": value, "quality": "Good"} | more)


def adapter(time, name, value, **labels):
    """As prometheus-kafka-adapter writes a sample."""
    labels = {"__name__": name, "instance": "b:9100", "job": "node"} | labels
    return as_json({"labels": labels, "name": name, "timestamp": iso(time), "value": str(value)})


def otlp_json(time, values, host="web1"):
    metrics = [
        {"name": name, "gauge": {"dataPoints": [{"timeUnixNano": str(int(time * 10**9)), "asDouble": value}]}}
        for name, value in values.items()
    ]
    resource = {"attributes": [{"key": "host.name", "value": {"stringValue": host}}]}
    return as_json({"resourceMetrics": [{"resource": resource, "scopeMetrics": [{"metrics": metrics}]}]})


def collectd(time, values, plugin="interface-eth0", kind="if_octets", host="web1.example.org", dstype="derive"):
    """As write_kafka of collectd 5.12 writes a value list. `values` are by name."""
    (plugin, _, plugin_instance), (kind, _, type_instance) = plugin.partition("-"), kind.partition("-")
    entry = {"values": [*values.values()], "dstypes": [dstype] * len(values), "dsnames": [*values], "time": time}
    names = {"plugin": plugin, "plugin_instance": plugin_instance, "type": kind, "type_instance": type_instance}
    return as_json([entry | {"interval": 1.0, "host": host} | names])


def otlp_metrics(metrics, **resource):
    """In `resource`, an underscore stands for a dot."""
    attributes = otlp_attributes({key.replace("_", "."): value for key, value in resource.items()})
    return as_json({"resourceMetrics": [{"resource": attributes, "scopeMetrics": [{"metrics": metrics}]}]})


def otlp_attributes(labels):
    return {"attributes": [{"key": key, "value": {"stringValue": value}} for key, value in labels.items()]}


def otlp_point(time, value, **labels):
    return {"timeUnixNano": str(time * 10**9), "asDouble": value} | otlp_attributes(labels)
