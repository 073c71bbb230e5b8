"""`python use_clients.py HOST:PORT` calls every method of both clients, and prints the replies as JSON.

It runs under the released code, so it may use nothing that came later.
"""

import asyncio
import inspect
import json
import sys

import grpc
import numpy as np
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

import volstream
from volstream.v1.service_pb2 import GetVolatilityRequest


def ticks(asset, seed):
    returns = 0.01 * np.random.default_rng(seed).standard_t(6, 300)
    return [
        {"asset": asset, "time": 86_400 * (12_000 + t), "return": y} for t, y in enumerate(returns.tolist())
    ]


def calls(a, b, basket):
    """Each is a method, its arguments and its keywords. They leave the two assets, and a basket of them."""
    spare = f"{a}-spare"
    yield "publish", [ticks(a, 1) + ticks(b, 2) + ticks(spare, 3)], {}
    yield "publish", [[ticks(a, 1)[-1], ticks(a, 1)[0], {"asset": a, "price": -1}]], {}
    yield "get", [a], {}
    yield "get", ["unknown"], {}
    yield "get_volatility", [[b, "unknown", a]], {}
    yield "call", ["GetVolatility", GetVolatilityRequest(assets=[a])], {}
    yield "list_assets", [], {"status": "live"}
    yield "get_forecast", [a], {"quantile_levels": [0.05], "risk_levels": [0.01], "points": [0.01]}
    yield "get_forecast", [a, 10], {"quantile_levels": [0.05], "risk_levels": [0.05], "grid_size": 0}
    yield "get_forecast", [a, 10**6], {}
    yield "get_history", [a, 5], {"smooth": True}
    yield "set_parameters", [b, {"nu": 5}, ["nu"]], {}
    yield "set_parameters", [b, {"phi": 2}], {}
    yield "get_model", [b], {}
    yield "put_basket", [basket, {a: 1, b: -1}], {}
    yield "put_basket", ["spare", [a, spare], 86_400], {}
    yield "list_baskets", [], {}
    yield "get_basket", [basket, 3, 5], {}
    yield "watch", [[a]], {}
    yield "delete_basket", ["spare"], {}
    yield "get_basket", ["spare"], {}
    yield "reset_asset", [spare], {}
    yield "get", [spare], {}
    yield "refit", [spare], {}
    yield "delete_asset", [spare], {}
    yield "get", [spare], {}


def plain(reply):
    if isinstance(reply, list):
        return [plain(item) for item in reply]
    if isinstance(reply, Message):
        return MessageToDict(reply, preserving_proto_field_name=True)
    return reply


async def first_estimates(stream):
    if inspect.isgenerator(stream):
        return next(list(reply.estimates) for reply in stream if reply.estimates)
    async for reply in stream:
        if reply.estimates:
            await stream.aclose()
            return list(reply.estimates)
    return None


async def use(client, names):
    replies, used = {}, {"close"}
    for number, (method, arguments, keywords) in enumerate(calls(*names)):
        used.add(method)
        try:
            reply = getattr(client, method)(*arguments, **keywords)
            if method == "watch":
                reply = first_estimates(reply)
            if inspect.isawaitable(reply):
                reply = await reply
        except grpc.RpcError as error:
            reply = error.code().name
        replies[f"{number} {method}"] = plain(reply)
    assert used == {name for name in dir(client) if not name.startswith("_")}
    return replies


async def main(address):
    with volstream.Client(address, timeout=300) as client:
        blocking = await use(client, ("A", "B", "pair"))
    async with volstream.AsyncClient(address, timeout=300) as client:
        asynchronous = await use(client, ("C", "D", "other"))
    print(json.dumps({"Client": blocking, "AsyncClient": asynchronous}))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
