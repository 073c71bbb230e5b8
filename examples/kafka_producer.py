"""Send CSV with the columns time,asset,return to Kafka. It needs confluent-kafka, and not volstream.

python examples/kafka_producer.py BROKERS TOPIC < returns.csv
"""

import csv
import json
import sys

from confluent_kafka import Producer

_QUEUED = 50_000


def main(brokers: str, topic: str) -> None:
    producer = Producer(
        {
            "bootstrap.servers": brokers,
            "enable.idempotence": True,  # retries keep the order
            "partitioner": "murmur2_random",  # as Java's producer, so both put an asset on one partition
            "compression.type": "lz4",
            "message.timeout.ms": 30_000,
        }
    )
    errors, count = [], 0
    for row in csv.DictReader(sys.stdin):
        tick = {"time": row["time"], "return": float(row["return"]) if row["return"] else None}
        producer.produce(
            topic, json.dumps(tick), row["asset"], on_delivery=lambda error, _: error and errors.append(error)
        )
        count += 1
        if count % _QUEUED == 0:
            producer.flush()
    producer.flush()
    if errors:
        sys.exit(f"{len(errors)} of {count} ticks were not delivered: {errors[0]}")
    print(f"sent {count} ticks")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
