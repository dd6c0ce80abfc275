"""Kafka: the topics, what travels on them, and the clients that write and read them."""
