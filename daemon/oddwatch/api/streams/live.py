"""The websocket: a snapshot, then frames and alerts as they happen."""

import asyncio
from contextlib import suppress

import msgspec
from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from oddwatch.api.middleware import granted
from oddwatch.api.parameters import TheDaemon
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.stream.broadcast import Subscription
from oddwatch.runtime.stream.encoded_frame import EncodedFrame

router = APIRouter()


@router.websocket("/api/v1/streams/{name}/live")
async def live(socket: WebSocket, daemon: TheDaemon, name: str, format: str = "json") -> None:
    if name not in daemon.workers or format not in ("json", "binary"):
        return await socket.close(1008)
    await socket.accept()
    if sum(len(feed.subscriptions) for feed in daemon.feeds.values()) >= daemon.config.server.max_clients:
        return await socket.close(1013, "too many clients; see server.max_clients")
    with daemon.feeds[name].subscribe() as subscription:
        sending = asyncio.create_task(_send(socket, daemon, name, subscription, binary=format == "binary"))
        try:
            while (await socket.receive())["type"] != "websocket.disconnect":
                pass
        finally:
            sending.cancel()
    return None


async def _send(socket: WebSocket, daemon: Daemon, name: str, subscription: Subscription, *, binary: bool) -> None:
    async def send_frame(frame: EncodedFrame) -> None:
        encoded = await asyncio.to_thread(frame.encode, binary=binary)
        await (socket.send_bytes(encoded) if binary else socket.send_text(encoded.decode()))

    tokens = daemon.tokens
    with suppress(WebSocketDisconnect, RuntimeError):
        while True:
            message = await subscription.next()
            if name not in daemon.workers or (
                tokens is not daemon.tokens and granted(daemon, socket) not in ("read", "admin")
            ):
                return await socket.close(1008, "the configuration has changed")
            if isinstance(message, EncodedFrame):
                await send_frame(message)
            elif message is not None:
                await socket.send_text(message)
            else:
                latest = daemon.feeds[name].latest
                snapshot: dict[str, object] = {
                    "type": "snapshot",
                    "stream": daemon.status(name),
                    "alerts": [alert.record() for alert in daemon.hub.alerts(name)],
                    "frame": None,
                }
                if latest and not binary:
                    snapshot["frame"] = msgspec.Raw(await asyncio.to_thread(latest.encode, binary=False))
                await socket.send_text(msgspec.json.encode(snapshot).decode())
                if latest and binary:
                    await send_frame(latest)
    return None
