"""The faster client, on confluent-kafka (librdkafka)."""
