"""Size positions so that each has the same 1% value at risk, and skip estimates that are not live and fitted.

python examples/trading_query.py HOST:PORT RISK_BUDGET ASSET...
"""

import os
import sys

import volstream
from volstream.v1.estimates_pb2 import STATUS_LIVE


def main(address: str, budget: float, assets: list[str]) -> None:
    with volstream.Client(address, token=os.environ.get("VOLSTREAM_TOKEN"), timeout=10) as client:
        reply = client.get_volatility(assets)
        for name in (*reply.not_found, *reply.unavailable):
            print(f"{name}: no position (no estimate)")
        for estimate in reply.estimates:
            is_unfitted = any(warning.startswith("unfitted:") for warning in estimate.warnings)
            if estimate.status != STATUS_LIVE or is_unfitted:
                print(f"{estimate.asset}: no position ({'; '.join(estimate.warnings)})")
                continue
            (risk,) = client.get_forecast(estimate.asset, risk_levels=[0.01], grid_size=0).risks
            size = budget / risk.value_at_risk
            print(f"{estimate.asset}: hold {size:.0f} (value at risk {risk.value_at_risk:.2%})")


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3:])
