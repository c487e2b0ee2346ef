/** These tests cover when a `ReconnectingSocket` opens a new websocket. */
import { beforeEach, expect, test, vi } from "vitest";
import { ReconnectingSocket } from "./socket";

class FakeSocket {
  onmessage?: ((event: { data: string }) => void) | null;
  onclose?: (() => void) | null;
  close = vi.fn();
  constructor() {
    opened.push(this);
  }
}

const listener = { onMessage: vi.fn(), onLost: vi.fn() };
const newest = () => opened[opened.length - 1];
let opened: FakeSocket[];
let socket: ReconnectingSocket;

beforeEach(() => {
  vi.useFakeTimers();
  vi.clearAllMocks();
  vi.stubGlobal("WebSocket", FakeSocket);
  opened = [];
  socket = new ReconnectingSocket(new URL("ws://127.0.0.1/live"), listener);
});

function waitAfterLoss(): number {
  const began = Date.now();
  newest().onclose?.();
  vi.advanceTimersToNextTimer();
  return Date.now() - began;
}

test("the wait doubles up to five seconds, and starts afresh after a message", () => {
  expect(Array.from({ length: 6 }, waitAfterLoss)).toEqual([500, 1000, 2000, 4000, 5000, 5000]);
  newest().onmessage?.({ data: "hello" });
  expect([waitAfterLoss(), opened.length, listener.onLost.mock.calls.length]).toEqual([500, 8, 7]);
  expect(listener.onMessage.mock.calls).toEqual([["hello"]]);
});

test("a socket that misses news is replaced, and the old one is heard no more", () => {
  socket.polled(true);
  vi.advanceTimersByTime(6001);
  expect([opened.length, opened[0].close.mock.calls.length, opened[0].onmessage]).toEqual([2, 1, null]);
  expect(listener.onLost).toHaveBeenCalledOnce();
});

test("a socket that is quiet without news, or delivers the news just before or after the poll, is kept", () => {
  socket.polled(false);
  vi.advanceTimersByTime(60_000);
  newest().onmessage?.({ data: "step" });
  socket.polled(true);
  vi.advanceTimersByTime(60_000);
  socket.polled(true);
  newest().onmessage?.({ data: "step" });
  vi.advanceTimersByTime(60_000);
  expect(opened).toHaveLength(1);
});

test("a closed socket is not opened again", () => {
  newest().onclose?.();
  socket.close();
  vi.advanceTimersByTime(60_000);
  expect(opened).toHaveLength(1);
});
