"""What the HTTP port serves."""

from prometheus_client import generate_latest

from volstream.node.node import Node
from volstream.web.server import Request, Response


class Routes:
    def __init__(self, node: Node) -> None:
        self._node = node

    async def __call__(self, request: Request) -> Response:
        match request.path:
            case "/healthz":
                return Response(200, b"ok\n")
            case "/readyz":
                problems = "".join(f"{part}: {problem}\n" for part, problem in self._node.problems.items())
                return Response(503, problems.encode()) if problems else Response(200, b"ready\n")
            case "/metrics":
                text = generate_latest(self._node.metrics.registry)
                return Response(200, text, "text/plain; version=0.0.4; charset=utf-8")
            case "/":
                return Response(200, b"volstream serves /metrics, /healthz and /readyz here\n")
        return Response(404, b"not found\n")
