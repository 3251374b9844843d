"""The daemon: Kafka clients, the loop, recovery, metrics and health."""
