"""The calls about baskets."""

from volstream import limits
from volstream.baskets.updating import BasketUpdater, Sources
from volstream.errors import Exhausted, NotFound, Unavailable, WrongState
from volstream.queries import basket_messages, messages
from volstream.queries.context import Context
from volstream.queries.forecast import check_horizon
from volstream.queries.outlooks import Outlooks
from volstream.settings import Basket
from volstream.v1 import service_pb2 as pb

PATIENCE_SECONDS = 2.0
_MEMBERS_PER_PAGE = 10_000


class BasketQueries:
    """Each method in capitals answers the call of its name, which `service.proto` describes."""

    def __init__(self, context: Context) -> None:
        self._context, self.outlooks = context, Outlooks(context)
        self._updaters: dict[str, BasketUpdater] = {}

    def updater(self, name: str) -> BasketUpdater:
        """The one that keeps this basket up to date. Raises NotFound if there is no such basket."""
        baskets = self._context.catalogue.all
        for gone in self._updaters.keys() - baskets.keys():
            del self._updaters[gone]
        if name not in baskets:
            self.check_started()
            raise NotFound(f"no basket is named {name[: limits.NAME_LENGTH]!r}")
        if name not in self._updaters or self._updaters[name].basket is not baskets[name]:
            self._updaters[name] = self.new_updater(baskets[name], weighted=True)
        return self._updaters[name]

    def new_updater(self, basket: Basket, *, weighted: bool) -> BasketUpdater:
        """One that has done nothing yet. Unless it is `weighted`, it follows the members and no portfolio."""
        context, computers = self._context, self._context.computers
        sources = Sources(
            context.router.recent, self.outlooks.look_ahead, computers.worker, computers.baskets
        )
        return computers.basket_updater(basket, context.settings.window, sources, weighted=weighted)

    def check_started(self) -> None:
        """Raise Unavailable until the daemon knows its partitions."""
        if not self._context.partitions.count:
            raise Unavailable("the daemon is starting")

    async def GetBasket(self, request: pb.GetBasketRequest, local_only: bool = False) -> pb.GetBasketResponse:
        """A basket's estimate and history."""
        horizon = check_horizon(request.horizon)
        if request.history_limit < 0:
            raise ValueError("history_limit must not be negative")
        updater = self.updater(request.basket)
        view = await updater.view(patience=PATIENCE_SECONDS)
        lengths = (await updater.horizon(view, horizon)).lengths
        if horizon > 1:
            lengths = lengths - (await updater.horizon(view, horizon - 1)).lengths
        return pb.GetBasketResponse(
            estimate=basket_messages.basket_estimate(updater.basket, view, with_members=True),
            history=basket_messages.basket_history(view, request.history_limit),
            forecast_average_volatility=basket_messages.average_volatility(view, horizon, lengths),
        )

    async def ListBaskets(
        self, request: pb.ListBasketsRequest, local_only: bool = False
    ) -> pb.ListBasketsResponse:
        """One page of the definitions, by name."""
        self.check_started()
        reply, members = pb.ListBasketsResponse(), 0
        for name, basket in sorted(self._context.catalogue.all.items()):
            if name > request.page_token:
                if members >= _MEMBERS_PER_PAGE:
                    reply.next_page_token = reply.baskets[-1].name
                    break
                reply.baskets.append(messages.definition(basket))
                members += len(basket.members)
        return reply

    def _check_changeable(self, name: str) -> None:
        if name in self._context.catalogue.configured:
            raise WrongState(f"the basket {name!r} is defined in the settings; change it there")

    async def PutBasket(self, request: pb.PutBasketRequest, local_only: bool = False) -> pb.PutBasketResponse:
        """Create or replace a basket."""
        given, existing = request.basket, self._context.catalogue.all
        basket = Basket(given.name, tuple(given.members), tuple(given.weights), given.period_seconds)
        self._check_changeable(basket.name)
        if basket.name not in existing and len(existing) >= limits.BASKETS:
            raise Exhausted(f"there are {limits.BASKETS} baskets already")
        found = await self._context.router.find(basket.members)
        if unknown := [name for name in basket.members if name not in found.copies]:
            if not found.complete:
                raise found.missing(unknown[0])
            raise NotFound(f"{len(unknown)} of the members are unknown: {', '.join(map(repr, unknown[:5]))}")
        await self._context.storage.save_basket(basket.name, basket)
        return pb.PutBasketResponse()

    async def DeleteBasket(
        self, request: pb.DeleteBasketRequest, local_only: bool = False
    ) -> pb.DeleteBasketResponse:
        """Forget a basket."""
        self._check_changeable(self.updater(request.basket).basket.name)
        await self._context.storage.save_basket(request.basket, None)
        self._updaters.pop(request.basket, None)
        return pb.DeleteBasketResponse()
