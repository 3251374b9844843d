"""Throughput, latency and memory beside the peers, on Apache Kafka: `python -m bench.speed`."""
