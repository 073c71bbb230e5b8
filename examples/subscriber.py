"""Print each change once, and carry on through restarts of the daemon.

python examples/subscriber.py HOST:PORT [ASSET...]
"""

import asyncio
import contextlib
import os
import sys

import volstream


async def main(address: str, assets: list[str]) -> None:
    seen: dict[str, int] = {}
    async with volstream.AsyncClient(address, token=os.environ.get("VOLSTREAM_TOKEN")) as client:
        async for reply in client.watch(assets, resume=True):
            for name in reply.deleted_assets:
                seen.pop(name, None)
            for estimate in reply.estimates:
                # A resumed stream starts with the current state, which may have been seen already.
                step = estimate.sequence - seen.get(estimate.asset, estimate.sequence - 1)
                seen[estimate.asset] = estimate.sequence
                if step:
                    numbers = f"count={estimate.count} volatility={estimate.volatility:.6g}"
                    print(f"{estimate.asset} {numbers} skipped={max(step - 1, 0)}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(main(sys.argv[1], sys.argv[2:]))
