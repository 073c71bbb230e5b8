"""A backup is taken under a running daemon, and a restored daemon serves the same bits."""

import json
import threading

import pytest

from tests.support.processes import command, eventually
from tests.support.ticks import bits, market, records, settle, undisturbed
from volstream.kafka import backup
from volstream.settings import Settings
from volstream.store import archive

TICKS = market(6, 200)


def holdings(client):
    estimates = client.list_assets()
    histories = [client.get_history(one.asset).points for one in estimates]
    return estimates, histories, client.get_model("A0").pinned, client.list_baskets()


def succeeds(*arguments):
    done = command(*arguments)
    assert done.returncode == 0, done.stderr


def refusal(*arguments):
    done = command(*arguments)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    return done.stderr


def test_a_data_directory(daemons, tmp_path):
    file, copy = tmp_path / "backup.zip", tmp_path / "copy"
    client = daemons("--no-refit", "--snapshot-interval", 3600).client
    client.publish(TICKS[:600])
    client.set_parameters("A0", {"nu": 5}, ["nu"])
    client.put_basket("pair", ["A0", "A1"])
    client.publish(TICKS[600:])
    succeeds("backup", file, "--data-dir", daemons.data)
    succeeds("restore", file, "--data-dir", copy)
    assert "holds data already" in refusal("restore", file, "--data-dir", copy)
    assert holdings(daemons("--no-refit", "--data-dir", copy).client) == holdings(client)

    assert "exists already" in refusal("backup", file, "--data-dir", daemons.data)
    assert "another daemon is using" in refusal("restore", file, "--data-dir", daemons.data)
    content = file.read_bytes()
    file.write_bytes(content[:2000] + b"damage" + content[2006:])
    assert "is damaged" in refusal("restore", file, "--data-dir", tmp_path / "other")
    assert "not a data directory" in refusal("backup", tmp_path / "none.zip", "--data-dir", tmp_path)
    assert not list(tmp_path.glob("*none*")) + list(tmp_path.glob(".backup*"))


def test_a_data_directory_under_publishes_and_snapshots(daemons, tmp_path):
    client, sent, done = daemons("--no-refit", "--snapshot-interval", 0.005).client, [], threading.Event()

    def publish():
        while not done.is_set():
            client.publish([tick := {"asset": "A", "return": 0.01 * (len(sent) % 7 - 3.5)}])
            sent.append(tick)

    (publisher := threading.Thread(target=publish, daemon=True)).start()
    acknowledged = eventually(lambda: len(sent) > 20 and len(sent))
    try:
        succeeds("backup", tmp_path / "backup.zip", "--data-dir", daemons.data)
    finally:
        done.set()
        publisher.join()
    succeeds("restore", tmp_path / "backup.zip", "--data-dir", tmp_path / "copy")
    (restored,) = daemons("--no-refit", "--data-dir", tmp_path / "copy").client.list_assets()
    assert restored.count >= acknowledged and bits([restored]) == undisturbed(sent[: restored.count])


async def test_a_group(broker, daemons, tmp_path, monkeypatch):
    topic, file = broker.create(2), tmp_path / "backup.zip"
    place, flags = ("--kafka", broker.address, "--topic", topic), (*broker.flags(topic), "--no-refit")
    daemon = daemons(*flags)
    broker.send(topic, [one | {"partition": k % 2} for k, one in enumerate(records(TICKS[:600]))])
    settle(daemon, TICKS[:600])
    daemon.client.set_parameters("A0", {"nu": 5}, ["nu"])
    daemon.client.put_basket("pair", ["A0", "A1"])
    succeeds("backup", file, *place)
    broker.send(topic, [{"value": json.dumps(one), "partition": k % 2} for k, one in enumerate(TICKS[600:])])
    eventually(lambda: broker.committed(f"volstream-{topic}", topic) == len(TICKS))
    assert "has state already" in refusal("restore", file, *place)
    assert "backup of a Kafka group" in refusal("restore", file, "--data-dir", tmp_path / "copy")

    async def cut_short(*_):
        raise OSError("cut short")

    monkeypatch.setattr(backup, "_commit", cut_short)
    with pytest.raises(OSError, match="cut short"), archive.reading(file) as opened:
        await backup.restore(opened, Settings(kafka=broker.address, topic=topic, group=f"{topic}-copy"))
    early = daemons.start(*flags, "--group", f"{topic}-copy")
    eventually(lambda: early.get("/readyz")[1].count("is damaged") == 2)
    early.end()

    succeeds("restore", file, *place, "--group", f"{topic}-copy")
    restored = daemons(*flags, "--group", f"{topic}-copy")
    eventually(lambda: holdings(restored.client) == holdings(daemon.client))

    succeeds("backup", latest := tmp_path / "latest.zip", *place)  # and no tick comes after it
    assert "has state already" in refusal("restore", latest, *place)
