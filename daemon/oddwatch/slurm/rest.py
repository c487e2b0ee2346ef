"""This module talks to Slurm through slurmrestd, in the newest version of the API that both sides know."""

import asyncio
import base64
import re
from urllib.parse import quote

import httpx
import msgspec

from oddwatch.config.slurm import SlurmSettings
from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.slurm import parse_json
from oddwatch.slurm.client import SlurmError
from oddwatch.slurm.commands import Commands
from oddwatch_collectors.http_client import FetchError, fetch, site
from oddwatch_collectors.login import read_secret

_VERSIONS = range(45, 36, -1)
"""These are the API versions v0.0.N that are tried, the newest first."""
_WRITABLE_FROM = 39
"""This version, of Slurm 23.02, is the first that can change a node."""
_HINTS = {
    401: "the token is missing or was refused",
    511: "the token has expired, or was refused",
    500: "slurmctld may be down, or the token missing or expired",
}


class Rest:
    """`Rest` is the `SlurmClient` that uses slurmrestd. A URL that ends in `/slurm/v0.0.N` fixes the version."""

    def __init__(self, settings: SlurmSettings, url: str) -> None:
        self._settings, self._tls = settings, settings.tls_context()
        named = re.fullmatch(r"(.*?)(?:/slurm(?:/v0\.0\.(\d+))?)?/*", url, re.DOTALL)
        assert named, "the pattern matches any text"
        self._base = named[1]
        self._versions = [int(named[2])] if named[2] else _VERSIONS
        self._version: int | None = None
        self._client: httpx.AsyncClient | None = None

    def describe(self) -> str:
        return site(self._base) + (f" (v0.0.{self._version})" if self._version else "")

    async def nodes(self) -> dict[str, SlurmNode]:
        return await asyncio.to_thread(parse_json.read_nodes, await self._get("nodes"))

    async def jobs(self) -> dict[str, SlurmJob]:
        return await asyncio.to_thread(parse_json.read_jobs, await self._get("jobs"))

    async def comments(self) -> dict[str, str]:
        return await asyncio.to_thread(parse_json.read_comments, await self._get("nodes"))

    async def drain(self, node: str, reason: str) -> None:
        if commands := self._fallback():
            return await commands.drain(node, reason)
        return await self._update(node, {"state": ["DRAIN"], "reason": reason})

    async def comment(self, node: str, text: str) -> None:
        if commands := self._fallback():
            return await commands.comment(node, text)
        return await self._update(node, {"comment": text})

    async def close(self) -> None:
        if client := self._client:
            self._client = None
            await client.aclose()

    def _fallback(self) -> Commands | None:
        """Return the commands to use for a change if the API is too old to make it, or else None."""
        return Commands(self._settings.timeout) if self._version and self._version < _WRITABLE_FROM else None

    async def _get(self, path: str) -> bytes:
        """Return a resource. Other versions are tried after a 404, since an upgrade may remove the one in use."""
        for version in dict.fromkeys(filter(None, [self._version, *self._versions])):
            try:
                body = await self._request("GET", version, path)
            except FetchError as error:
                if error.status != 404:
                    raise _explained(error) from None
            else:
                self._version = version
                return body
        raise SlurmError(f"slurmrestd has none of /slurm/v0.0.{self._versions[-1]} to {self._versions[0]} at this url")

    async def _update(self, node: str, change: dict[str, object]) -> None:
        try:
            body = await self._request("POST", self._version or 0, f"node/{quote(node, safe='')}", change)
        except FetchError as error:
            raise _explained(error) from None
        parse_json.read_reply(body.strip() or b"{}")

    async def _request(self, method: str, version: int, path: str, body: object = None) -> bytes:
        url, content = f"{self._base}/slurm/v0.0.{version}/{path}", msgspec.json.encode(body) if body else None
        headers = self._credentials() | ({"content-type": "application/json"} if body else {})
        self._client = self._client or httpx.AsyncClient(verify=self._tls, trust_env=False, timeout=None)
        try:
            async with asyncio.timeout(self._settings.timeout):
                return await fetch(self._client, method, url, content, accept="application/json", **headers)
        except TimeoutError:
            raise FetchError("no answer in time") from None

    def _credentials(self) -> dict[str, str]:
        """Return the login headers. The token is read for each request, since tokens expire and are replaced.

        The token file may hold what `scontrol token` prints.
        """
        try:
            token = (read_secret(self._settings.token, self._settings.token_file) or "").strip()
        except ValueError as error:
            raise SlurmError(str(error)) from None
        token = token.removeprefix("SLURM_JWT=")
        headers = {"X-SLURM-USER-TOKEN": token, "X-SLURM-USER-NAME": self._settings.username or _owner(token)}
        return {name: value for name, value in headers.items() if value}


def _owner(token: str) -> str:
    """Return the user that a JWT names, or an empty string."""
    try:
        claims = msgspec.json.decode(base64.urlsafe_b64decode(token.split(".")[1] + "=="), type=dict[str, object])
    except (IndexError, ValueError, msgspec.DecodeError):
        return ""
    return str(claims.get("sun") or claims.get("username") or "")


def _explained(error: FetchError) -> SlurmError:
    hint = f"; {_HINTS[error.status]}" if error.status in _HINTS else ""
    in_doubt = error.status in (None, 502, 504) and not error.unreachable
    return SlurmError(f"slurmrestd: {error}{hint}", in_doubt=in_doubt)
