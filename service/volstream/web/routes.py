"""What the HTTP port serves, and to whom."""

import base64
from importlib import resources

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from volstream import limits
from volstream.access import Access, Denied, Right, bearer
from volstream.errors import Failure
from volstream.metrics.registry import Metrics
from volstream.queries.api import Queries
from volstream.readiness import Readiness
from volstream.throttle import Caller
from volstream.web import failures, openapi
from volstream.web.api import WARNINGS_HEADER, Api
from volstream.web.data import PageData

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_OPEN_PATHS = ("/healthz", "/readyz")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "Server": "volstream",
    "X-Content-Type-Options": "nosniff",
}
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
    "Access-Control-Max-Age": "600",
}


def _token(authorization: str) -> str | None:
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() != "basic":
        return bearer(authorization)
    try:
        return base64.b64decode(encoded).decode().partition(":")[2]
    except ValueError:
        return None


def _fixed(body: bytes, content_type: str) -> Handler:
    async def answer(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return answer


class Routes:
    """Builds the `application`: its paths, the check of each request's rights, and the headers of replies."""

    def __init__(
        self, queries: Queries, readiness: Readiness, metrics: Metrics, access: Access, data: PageData
    ) -> None:
        self._queries, self._problems = queries, readiness.problems
        self._metrics, self._access = metrics, access
        self._origins = {origin.lower() for origin in queries.context.settings.allowed_origins}
        self.application = web.Application(middlewares=[self._guard], client_max_size=limits.MESSAGE_BYTES)
        self.application.on_response_prepare.append(self._add_headers)
        routes = self.application.router
        routes.add_get("/healthz", _fixed(b"ok\n", "text/plain"))
        routes.add_get("/readyz", self._readiness)
        routes.add_get("/metrics", self._scrape)
        routes.add_get("/openapi.json", _fixed(msgspec.json.encode(openapi.document()), "application/json"))
        routes.add_routes(Api(queries, metrics).routes())
        for path in data.paths:
            routes.add_get(path, data.answer)
        for file in (resources.files("volstream.web") / "static").iterdir():
            if kind := _TYPES.get(file.name.rpartition(".")[2]):
                routes.add_get(f"/{file.name}".removesuffix("index.html"), _fixed(file.read_bytes(), kind))

    async def _check(self, request: web.Request) -> None:
        if self._access.client_roots and not request.get_extra_info("peercert"):
            raise Denied("this needs a client certificate")
        address, port, *_ = request.get_extra_info("peername") or ("", 0)
        token = _token(request.headers.get("Authorization", ""))
        await self._access.admit(Caller(address, port), token, Right.READ)

    def _allowed_origin(self, request: web.Request) -> str | None:
        """Only the API is for other sites' pages."""
        origin, is_api = request.headers.get("Origin", ""), request.path.startswith(("/v1/", "/openapi.json"))
        if not (origin and is_api):
            return None
        return "*" if "*" in self._origins else origin if origin in self._origins else None

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            # A browser sends no token with its preflight request.
            if request.method == "OPTIONS" and "Origin" in request.headers:
                if not self._allowed_origin(request):
                    raise Denied("the setting allowed_origins does not allow this origin here")
                return web.Response(status=204, headers=_PREFLIGHT)
            if request.path not in _OPEN_PATHS:
                await self._check(request)
            return await handler(request)
        except Exception as error:
            return failures.reply_to(request, error)

    async def _add_headers(self, request: web.Request, reply: web.StreamResponse) -> None:
        reply.headers.update(_HEADERS)
        if origin := self._allowed_origin(request):
            reply.headers["Access-Control-Allow-Origin"] = origin
            reply.headers["Access-Control-Expose-Headers"] = WARNINGS_HEADER

    async def _readiness(self, request: web.Request) -> web.Response:
        if not self._problems:
            return web.Response(text="ready\n")
        try:
            await self._check(request)
        except Failure:  # the reasons name brokers and topics, which are not for strangers
            return web.Response(status=503, text="not ready\n")
        reasons = "".join(f"{part}: {problem}\n" for part, problem in self._problems.items())
        return web.Response(status=503, text=reasons)

    async def _scrape(self, _: web.Request) -> web.Response:
        await self._queries.overview.refresh()
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(self._metrics.registry), headers=headers)
