"""What the HTTP port serves, and to whom."""

import base64
from importlib import resources

from prometheus_client import generate_latest

from volstream.access import Access, Denied, Right, Unauthenticated, bearer
from volstream.metrics.registry import Metrics
from volstream.readiness import Readiness
from volstream.web.data import PageData
from volstream.web.server import Request, Response

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "details", "charts", "dom")},
}
_POLICY = (
    "Content-Security-Policy: default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
)
# Basic makes a browser ask for the token, as the password of any user.
_CHALLENGES = ('WWW-Authenticate: Basic realm="volstream"', 'WWW-Authenticate: Bearer realm="volstream"')


def _token(authorization: str) -> str | None:
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() != "basic":
        return bearer(authorization)
    try:
        return base64.b64decode(encoded).decode().partition(":")[2]
    except ValueError:
        return None


class Routes:
    """Checks each HTTP request's rights, and answers it by its path."""

    def __init__(self, readiness: Readiness, metrics: Metrics, access: Access, data: PageData) -> None:
        self._problems, self._metrics, self._access, self._data = readiness.problems, metrics, access, data
        folder = resources.files("volstream.web") / "static"
        self._files = {
            path: Response(200, (folder / name).read_bytes(), f"{kind}; charset=utf-8", _POLICY)
            for path, (name, kind) in _FILES.items()
        }

    def _refusal(self, request: Request) -> Response | None:
        if self._access.client_roots and not request.certified:
            return Response(403, b"this needs a client certificate\n")
        try:
            self._access.check(_token(request.headers.get("authorization", "")), Right.READ)
        except Unauthenticated as error:
            return Response(401, f"{error}\n".encode(), headers=_CHALLENGES)
        except Denied as error:
            return Response(403, f"{error}\n".encode())
        return None

    def _readiness(self, *, with_reasons: bool) -> Response:
        """The reasons name brokers and topics, which are not for strangers."""
        if not self._problems:
            return Response(200, b"ready\n")
        reasons = "".join(f"{part}: {problem}\n" for part, problem in self._problems.items())
        return Response(503, reasons.encode() if with_reasons else b"not ready\n")

    async def __call__(self, request: Request) -> Response:
        refusal = self._refusal(request)
        match request.path:
            case "/healthz":
                return Response(200, b"ok\n")
            case "/readyz":
                return self._readiness(with_reasons=refusal is None)
            case _ if refusal is not None:
                return refusal
            case "/metrics":
                text = generate_latest(self._metrics.registry)
                return Response(200, text, "text/plain; version=0.0.4; charset=utf-8")
            case path if path in self._data.paths:
                return await self._data.answer(request)
        return self._files.get(request.path, Response(404, b"not found\n"))
