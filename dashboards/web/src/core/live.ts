/** This module follows the daemon's streams, and holds the latest frame and the firing alerts of the chosen one. */
import { computed, effect, signal } from "@preact/signals";
import { type Address, get, type Query, Refusal, reconnects, session, url } from "./api";
import type { TextMessage } from "./api.generated";
import { decodeFrame } from "./frame";
import { param, replace, view } from "./route";
import { ReconnectingSocket } from "./socket";
import type { Alert, Frame, Severity, StreamReply, StreamStatus } from "./types";

export const RANK: Record<Severity, number> = { info: 1, warning: 2, critical: 3 };
const TIMEOUT_MS = 6000;

export const streams = signal<StreamStatus[]>([]);
/** This is the stream that the address names, or else the first stream. It is undefined if the name is unknown. */
export const stream = computed(() => streams.value.find((one) => one.name === (param("stream") ?? one.name)));
export const name = computed(() => stream.value?.name);
const listening = signal<boolean | undefined>(undefined);
/**
 * This signal is false while requests fail. A frozen daemon keeps its sockets open, so only a request can detect it.
 */
const answering = signal(true);
/** This text says what the daemon is doing while it starts. */
export const starting = signal<string | undefined>(undefined);
export const connected = computed(() => answering.value && listening.value);
/** This counter advances every ten seconds, to refresh data that changes without a message on the websocket. */
export const tick = signal(0);
export const latest = signal<Frame | undefined>(undefined);
export const firing = signal<Alert[]>([]);

export function worstFirst(a: Alert, b: Alert): number {
  return RANK[b.severity] - RANK[a.severity] || b.time.localeCompare(a.time);
}

/** Return the address of one of the chosen stream's routes. */
export function streamUrl<Path extends string>(path: Path, query: Query = {}): Address<StreamReply<Path>> {
  return String(url(`streams/${name.value}/${path}`, query));
}

function receive(text: string): void {
  const message: TextMessage = JSON.parse(text);
  if (message.type === "snapshot") {
    firing.value = message.alerts;
    if (listening.value === false) reconnects.value++;
    listening.value = true;
  } else if (message.type === "status") {
    firing.value = firing.value.map((alert) => (alert.id === message.id ? { ...alert, ...message } : alert));
  } else if (message.type === "alert") {
    const others = firing.value.filter((alert) => alert.id !== message.id);
    const before = firing.value.find((alert) => alert.id === message.id);
    firing.value = message.state === "firing" ? [...others, { ...before, ...message }] : others;
  }
}

function follow(): (() => void) | undefined {
  if (!name.value || !session.value?.scope) return;
  const address = new URL(streamUrl("live", { format: "binary" }), location.href);
  address.protocol = address.protocol.replace("http", "ws");
  let [painting, polledTime] = [0, stream.peek()?.time];
  let newest: ArrayBuffer;
  const socket = new ReconnectingSocket(address, {
    onMessage(data) {
      if (typeof data === "string") return receive(data);
      // If frames come faster than the screen refreshes, only the last is decoded.
      newest = data;
      painting ||= requestAnimationFrame(() => {
        painting = 0;
        latest.value = decodeFrame(newest);
      });
    },
    onLost() {
      listening.value = false;
    },
  });
  const unsubscribe = stream.subscribe((status) => {
    socket.polled(status?.time !== polledTime);
    polledTime = status?.time;
  });
  return () => {
    unsubscribe();
    socket.close();
    cancelAnimationFrame(painting);
    listening.value = undefined;
    latest.value = undefined;
    firing.value = [];
  };
}

/** Open a finished replay at its last well-filled step, since a recording often ends with only a few nodes. */
function rewindFinished(): void {
  const finished = computed(() => stream.value?.state === "finished" && name.value);
  effect(() => {
    if (!finished.value) return;
    get(streamUrl("steps", { brief: true, limit: 24 })).then(
      (steps) => {
        const most = Math.max(...steps.map((step) => step.entities));
        const filled = steps.findLast((step) => 2 * step.entities >= most);
        if (filled && filled !== steps.at(-1) && !param("time") && !param("to") && view.value !== "incident")
          replace({ time: filled.time });
      },
      () => undefined,
    );
  });
}

/** This signal says why the daemon refuses the visitor altogether, if it does. */
export const refused = signal<string | undefined>(undefined);

export async function refresh(): Promise<void> {
  try {
    // A proxy may sign the visitor in or out, or change their groups, without this page's doing.
    if (!session.value || session.value.sign_on) {
      const present = await get(url("session"), AbortSignal.timeout(TIMEOUT_MS));
      if (JSON.stringify(present) !== JSON.stringify(session.value)) session.value = present;
    }
    if (session.value?.scope) streams.value = await get(url("streams"), AbortSignal.timeout(TIMEOUT_MS));
    if (!answering.value) reconnects.value++;
    answering.value = true;
    starting.value = undefined;
    refused.value = undefined;
  } catch (error) {
    refused.value = error instanceof Refusal && error.status === 403 ? error.message : undefined;
    starting.value = error instanceof Refusal ? /^the daemon is starting: (.+)/.exec(error.message)?.[1] : undefined;
    answering.value = false;
  }
}

export async function start(): Promise<void> {
  effect(follow);
  rewindFinished();
  setInterval(() => tick.value++, 10_000);
  for (;;) {
    await refresh();
    await new Promise((done) => setTimeout(done, starting.value ? 500 : 2000));
  }
}
