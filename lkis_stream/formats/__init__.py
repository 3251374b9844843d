"""History files in, Kafka payloads in, events out."""
