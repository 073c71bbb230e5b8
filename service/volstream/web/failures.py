"""A failure as an HTTP reply: JSON under /v1, and plain text elsewhere."""

from aiohttp import web

from volstream.errors import Failure
from volstream.statuses import status_of

STATUSES = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "FAILED_PRECONDITION": 409,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}
_OF_ROUTER = {404: "NOT_FOUND", 405: "UNIMPLEMENTED", 413: "RESOURCE_EXHAUSTED"}
# Basic makes a browser ask for the token, as the password of any user.
_CHALLENGES = ('Basic realm="volstream"', 'Bearer realm="volstream"')


class TooSlow(Failure):
    """A request, or the work on it, ran out of time."""

    code = "DEADLINE_EXCEEDED"


def reply_to(request: web.Request, error: Exception) -> web.Response:
    """An unforeseen error is logged, and not shown."""
    if isinstance(error, web.HTTPException):
        status, code = error.status, _OF_ROUTER.get(error.status, "INVALID_ARGUMENT")
        message = str(error.text if status == 413 else error.reason.lower())
    else:
        code, message = status_of(request.path, error)
        status = STATUSES.get(code, 500)
    if request.path.startswith("/v1/"):
        reply = web.json_response({"code": code, "message": message}, status=status)
    else:
        reply = web.Response(text=f"{message}\n", status=status)
    if isinstance(error, web.HTTPMethodNotAllowed):
        reply.headers["Allow"] = error.headers["Allow"]
    if status == 401:
        reply.headers.extend([("WWW-Authenticate", challenge) for challenge in _CHALLENGES])
    return reply
