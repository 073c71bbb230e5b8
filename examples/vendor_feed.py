"""Stand in for a vendor: send a CSV file of prices to Kafka in a layout of its own, with heartbeats.

python examples/vendor_feed.py BROKERS TOPIC FILE
"""

import asyncio
import csv
import json
import sys
from pathlib import Path

from aiokafka import AIOKafkaProducer


async def main(brokers: str, topic: str, file: str) -> None:
    days = list(csv.DictReader(Path(file).read_text().splitlines()))
    async with AIOKafkaProducer(bootstrap_servers=brokers, enable_idempotence=True) as producer:
        for day in days:
            date = day.pop("Date")
            await producer.send(topic, b'{"channel": "heartbeat"}')
            for currency, price in day.items():
                record = {"channel": "fixings", "data": {"pair": f"EUR{currency}", "ts": date, "px": price}}
                await producer.send(topic, json.dumps(record).encode(), key=currency.encode())
    print(f"sent {len(days)} days")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    asyncio.run(main(*sys.argv[1:]))
