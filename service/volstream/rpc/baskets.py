"""The calls about baskets."""

import math

from volstream import limits
from volstream.baskets.keeper import Keeper
from volstream.errors import Exhausted, NotFound, Unavailable, WrongState
from volstream.node.node import Backend, Node
from volstream.rpc import messages
from volstream.rpc.calls import Context
from volstream.rpc.compute import Lane
from volstream.rpc.forecast import check_horizon
from volstream.rpc.router import Router
from volstream.settings import Basket
from volstream.v1 import service_pb2 as pb
from volstream.workers.pool import Pool

_PATIENCE_SECONDS = 2.0
_MEMBERS_PER_PAGE = 10_000


class BasketCalls:
    def __init__(self, node: Node, backend: Backend, router: Router, pool: Pool) -> None:
        self._node, self._backend, self._router, self._pool = node, backend, router, pool
        self._lane = Lane("basket updates")
        self._keepers: dict[str, Keeper] = {}

    def close(self) -> None:
        self._lane.close()

    def keeper(self, name: str) -> Keeper:
        node, baskets = self._node, self._node.baskets()
        for gone in self._keepers.keys() - baskets.keys():
            del self._keepers[gone]
        if name not in baskets:
            if not node.partitions:
                raise Unavailable("the daemon is starting")
            raise NotFound(f"no basket is named {name[: limits.NAME_LENGTH]!r}")
        if name not in self._keepers or self._keepers[name].basket is not baskets[name]:
            tools = self._router.recent, self._pool.answer, self._lane.run
            self._keepers[name] = Keeper(baskets[name], node.settings.window, *tools)
        return self._keepers[name]

    async def GetBasket(self, request: pb.GetBasketRequest, context: Context) -> pb.GetBasketResponse:
        horizon = check_horizon(request.horizon)
        if request.history_limit < 0:
            raise ValueError("history_limit must not be negative")
        keeper = self.keeper(request.basket)
        view = await keeper.view(patience=_PATIENCE_SECONDS)
        estimate = messages.basket_estimate(keeper.basket, view, with_members=True)
        return pb.GetBasketResponse(
            estimate=estimate,
            history=messages.basket_history(view, request.history_limit),
            forecast_average_volatility=estimate.average_volatility
            * math.sqrt(view.state.live.growth(horizon)),
        )

    async def ListBaskets(self, request: pb.ListBasketsRequest, context: Context) -> pb.ListBasketsResponse:
        if not self._node.partitions:
            raise Unavailable("the daemon is starting")
        reply, members = pb.ListBasketsResponse(), 0
        for name, basket in sorted(self._node.baskets().items()):
            if name > request.page_token:
                if members >= _MEMBERS_PER_PAGE:
                    reply.next_page_token = reply.baskets[-1].name
                    break
                reply.baskets.append(messages.definition(basket))
                members += len(basket.members)
        return reply

    def _check_changeable(self, name: str) -> None:
        if any(basket.name == name for basket in self._node.settings.baskets):
            raise WrongState(f"the basket {name!r} is defined in the settings; change it there")

    async def PutBasket(self, request: pb.PutBasketRequest, context: Context) -> pb.PutBasketResponse:
        given, existing = request.basket, self._node.baskets()
        basket = Basket(given.name, tuple(given.members), tuple(given.weights), given.period_seconds)
        self._check_changeable(basket.name)
        if basket.name not in existing and len(existing) >= limits.BASKETS:
            raise Exhausted(f"there are {limits.BASKETS} baskets already")
        found = await self._router.find(basket.members)
        if unknown := [name for name in basket.members if name not in found.copies]:
            if not found.complete:
                raise found.missing(unknown[0])
            raise NotFound(f"{len(unknown)} of the members are unknown: {', '.join(map(repr, unknown[:5]))}")
        await self._backend.save_basket(basket.name, basket)
        return pb.PutBasketResponse()

    async def DeleteBasket(
        self, request: pb.DeleteBasketRequest, context: Context
    ) -> pb.DeleteBasketResponse:
        self._check_changeable(self.keeper(request.basket).basket.name)
        await self._backend.save_basket(request.basket, None)
        self._keepers.pop(request.basket, None)
        return pb.DeleteBasketResponse()
