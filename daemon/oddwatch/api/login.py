"""These routes log a browser in and out, by exchanging a token for the dashboard's session cookie."""

from fastapi import HTTPException, Request, Response
from pydantic import BaseModel, Field

from oddwatch.api.parameters import DaemonDep
from oddwatch.api.replies import Json, make_router
from oddwatch.api.schemas.service import SessionJson
from oddwatch.api.tokens import SESSION_COOKIE, cookie_value, granted_scope, scope_of_secret
from oddwatch_collectors.times import DAY_S

router = make_router("service", "/api/v1/session")

_SESSION_LIFETIME_S = int(30 * DAY_S)


class LoginRequest(BaseModel):
    """A login presents the read token or the admin token."""

    token: str = Field(max_length=1000)


@router.get("")
async def session(request: Request, daemon: DaemonDep) -> Json[SessionJson]:
    """Return the scope that the caller's token or cookie grants."""
    return Json({"scope": granted_scope(daemon.tokens, request), "protected": bool(daemon.tokens)})


@router.post("")
async def log_in(request: Request, daemon: DaemonDep, login: LoginRequest) -> Json[SessionJson]:
    """Exchange the read token or the admin token for a session cookie that lasts 30 days."""
    scope = scope_of_secret(daemon.tokens, login.token.strip())
    if scope is None or scope == "ingest":
        raise HTTPException(401, "that is not the read or admin token")
    response: Json[SessionJson] = Json({"scope": scope, "protected": True})
    secure = request.headers.get("origin", request.url.scheme).startswith("https")
    value = cookie_value(daemon.tokens[scope])
    response.set_cookie(SESSION_COOKIE, value, _SESSION_LIFETIME_S, secure=secure, httponly=True, samesite="strict")
    return response


@router.delete("", status_code=204)
async def log_out() -> Response:
    """Delete the session cookie."""
    response = Response(status_code=204)
    response.delete_cookie(SESSION_COOKIE)
    return response
