"""From whatever a source sends to checked ticks.

Kafka, `Publish`, the clients and `Stream` share the rules.
"""
