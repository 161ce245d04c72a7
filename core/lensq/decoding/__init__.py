"""Decodes Kafka records into events: JSON, Avro, protobuf and Debezium, with a schema registry."""
