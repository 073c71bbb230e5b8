"""Kafka as the source of ticks and the home of state."""
