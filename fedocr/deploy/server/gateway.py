"""The public face of a server: an ASGI app that passes known sites' Fleet calls, and no more.

The SuperLink's port also takes runs and registrations from anyone, so it stays on loopback.
"""

import asyncio
import time
from base64 import b64decode
from datetime import datetime

import httpx
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import Receive, Scope, Send

from fedocr.deploy.common import flower_internals as flower
from fedocr.deploy.server.folder import ServerFolder

ROUTES = frozenset(
    f"/v1/fleet/{name}"
    for name in (
        *("activate-node", "deactivate-node", "send-node-heartbeat", "get-run", "get-fab"),
        *("pull-messages", "push-messages", "pull-object", "push-object"),
        "confirm-message-received",
    )
)
REQUESTS_A_SECOND, BURST = 100, 500
"""For each site."""
UPLOAD_SECONDS = 300


class _Refused(Exception):
    def __init__(self, status: int, reason: str) -> None:
        self.response = PlainTextResponse(reason, status, {"connection": "close"})


class Gateway:
    def __init__(self, folder: ServerFolder, link: httpx.AsyncClient, max_bytes: int) -> None:
        self._folder, self._link, self._max_bytes = folder, link, max_bytes
        self._credit: dict[str, tuple[float, float]] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            response = await self._forward(Request(scope, receive))
        except _Refused as refused:
            response = refused.response
        except ClientDisconnect:
            return
        await response(scope, receive, send)

    async def _forward(self, request: Request) -> Response:
        path = request.scope["path"]
        if request.method != "POST" or path not in ROUTES:
            raise _Refused(404, "This port serves Flower's Fleet API only.")
        self._charge(self._site(request))  # Before the body, so that strangers cost no memory.
        body = await self._body(request)
        headers = [
            (name, value)
            for name, value in request.headers.raw
            if name in (b"content-type", b"accept") or name.startswith(b"flwr-")
        ]
        try:
            answer = await self._link.post(path, content=body, headers=headers)
        except httpx.HTTPError as error:
            raise _Refused(502, "The SuperLink does not answer.") from error
        kind = answer.headers.get("content-type")
        return Response(answer.content, answer.status_code, media_type=kind)

    def _site(self, request: Request) -> str:
        try:
            key = b64decode(request.headers[flower.KEY_HEADER])
            signature = b64decode(request.headers[flower.SIGNATURE_HEADER])
            stamp = request.headers[flower.TIMESTAMP_HEADER]
            age = time.time() - datetime.fromisoformat(stamp).timestamp()
        except (KeyError, ValueError, OverflowError) as error:
            raise _Refused(401, "The request is not signed.") from error
        site = next((site for site in self._folder.sites() if site.wire_key == key), None)
        if site is None or not flower.is_signed(key, stamp, signature):
            raise _Refused(401, "The key is not known.")
        if not -flower.MOST_AHEAD < age < flower.MOST_BEHIND:
            raise _Refused(401, "The clocks differ.")
        if site.revoked:
            raise _Refused(403, "The key has been revoked.")
        return site.name

    def _charge(self, site: str) -> None:
        now = time.monotonic()
        credit, then = self._credit.get(site, (BURST, now))
        credit = min(credit + (now - then) * REQUESTS_A_SECOND, BURST)
        if credit < 1:
            raise _Refused(429, f"A site may make {REQUESTS_A_SECOND} requests a second.")
        self._credit[site] = (credit - 1, now)

    async def _body(self, request: Request) -> bytes:
        body, size = bytearray(), 0
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                # Read past the limit, keeping nothing: a sender that is cut off never hears why.
                async for chunk in request.stream():
                    if (size := size + len(chunk)) <= self._max_bytes:
                        body += chunk
                    elif size > 2 * flower.MAX_MESSAGE_BYTES:
                        break
        except TimeoutError as error:
            raise _Refused(408, f"A request may take {UPLOAD_SECONDS} seconds.") from error
        if size > self._max_bytes:
            raise _Refused(413, f"A request may have {self._max_bytes} bytes.")
        return bytes(body)
