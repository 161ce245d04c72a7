"""Kafka: the Faust agent and the producer."""
