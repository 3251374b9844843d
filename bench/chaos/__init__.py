"""Crashes, rebalances and broker loss on Apache Kafka, and the size and speed of recovery."""
