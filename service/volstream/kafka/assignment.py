"""Who should own which partition: even shares, with as few moves as give them."""

from collections.abc import Mapping

from msgspec import Struct


class Holding(Struct, frozen=True):
    """What a member tells the group's leader."""

    size: int
    """How many partitions it believes the input to have."""
    generation: int = -1
    """Of the assignment that gave it `partitions`."""
    partitions: tuple[int, ...] = ()


def assign(members: Mapping[str, Holding | None]) -> dict[str, list[int]]:
    """Each member's partitions. None stands for an instance of the first release, which tells nothing.

    Such an instance cannot load what a later one has saved. So those keep all partitions until the last of
    them has left, and get none once a later one holds any.

    >>> assign({"a": Holding(4, 1, (0, 1, 2, 3)), "b": Holding(4)})
    {'a': [0, 1], 'b': [2, 3]}
    """
    holdings = {member: holding for member, holding in members.items() if holding is not None}
    size = max(holding.size for holding in holdings.values())
    holders: dict[int, str] = {}
    # A member that was frozen still names partitions that have since gone to another.
    for member, holding in sorted(holdings.items(), key=lambda pair: pair[1].generation):
        holders |= {partition: member for partition in holding.partitions if partition < size}
    older = members.keys() - holdings.keys()
    takers = sorted(older if older and not holders else holdings)

    shares: dict[str, list[int]] = {member: [] for member in members}
    for partition, member in sorted(holders.items()):
        shares[member].append(partition)
    takers.sort(key=lambda member: -len(shares[member]))  # the larger shares go to those who have them
    quotas = {member: size // len(takers) + (rank < size % len(takers)) for rank, member in enumerate(takers)}
    for member, quota in quotas.items():
        del shares[member][quota:]
    free = iter(sorted(set(range(size)).difference(*shares.values())))
    for member, quota in quotas.items():
        shares[member] += [next(free) for _ in range(quota - len(shares[member]))]
    return shares
