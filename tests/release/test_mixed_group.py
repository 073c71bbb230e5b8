"""During an upgrade, a group holds daemons of the release and of today."""

import grpc
import pytest

from tests.support.processes import eventually
from tests.support.ticks import market, records


@pytest.mark.parametrize("owner", ["old", "new"])
def test_each_kind_of_daemon_answers_for_assets_on_the_other(released, daemons, broker, owner):
    topic, names = broker.create(4), [f"A{k}" for k in range(12)]
    flags = *broker.flags(topic), "--no-refit"
    order = ["old", "new"] if owner == "old" else ["new", "old"]  # whichever comes first keeps the partitions
    group = {kind: daemons(*flags, env=released if kind == "old" else None) for kind in order}
    old, new = group["old"], group["new"]
    eventually(lambda: [daemon.metric("partitions") for daemon in group.values()] == [4, 0])
    broker.send(topic, records(market(len(names), 300)))
    for daemon in (old, new):
        eventually(lambda d=daemon: [one.count for one in d.client.list_assets()] == [300] * len(names))
    new.client.put_basket("all", names)
    theirs, ours = (eventually(lambda d=d: d.client.get_basket("all"), 200).estimate for d in (old, new))
    assert (theirs.count, theirs.covered_weight) == (ours.count, pytest.approx(1))
    assert theirs.average_volatility == pytest.approx(ours.average_volatility, rel=1e-3)
    if owner == "new":
        return
    risk = new.client.get_risk(dict.fromkeys(names, 1.0), 5)
    assert {"old_peer", "no_clock"} <= {text.partition(":")[0] for text in risk.warnings}
    assert [part.asset for part in risk.contributions] == sorted(names)
    with pytest.raises(grpc.RpcError, match="too old to know the horizon"):
        new.client.get_risk(dict.fromkeys(names, 1.0), "close")
