/**
 * This module builds the addresses of the daemon's routes, and fetches their replies with the types that they declare.
 */
import { computed, signal } from "@preact/signals";
import type { Error as ErrorReply, Session } from "./api.generated";
import type { Reply } from "./types";

/** An address carries the type of the reply to a GET of it. `reply` exists only for the compiler. */
export type Address<T> = string & { readonly reply?: T };

export type Query = Record<string, string | number | boolean | null | undefined | (string | number)[]>;

/** The session says who the visitor is, and what they may do. It is undefined until the daemon has answered. */
export const session = signal<Session | undefined>(undefined);

/** This is the name under which a proxy has signed the visitor in, if one has. */
export const signedIn = computed(() => (session.value?.scope && session.value.sign_on?.user) || undefined);

/** This signal counts how often the daemon has come back. Everything is fetched again each time. */
export const reconnects = signal(0);

/** This error means that the daemon answered with an error status. */
export class Refusal extends Error {
  status: number;
  constructor(message: string, status: number) {
    super(message);
    this.status = status;
  }
}

/** Return the address of a route. A parameter that the path names, as in `jobs/{job_id}`, goes into the path. */
export function url<Path extends string>(path: Path, query: Query = {}): Address<Reply<Path>> {
  const search = new URLSearchParams();
  let filledPath: string = path;
  for (const [name, value] of Object.entries(query)) {
    if (path.includes(`{${name}}`)) filledPath = filledPath.replace(`{${name}}`, encodeURIComponent(String(value)));
    else for (const one of [value ?? []].flat()) search.append(name, String(one));
  }
  return `api/v1/${filledPath}${search.size ? `?${search}` : ""}`;
}

const NO_ANSWER = "The daemon does not answer.";

async function request(address: string, method: string, body: unknown, signal?: AbortSignal): Promise<Response> {
  const content =
    body === undefined ? {} : { body: JSON.stringify(body), headers: { "content-type": "application/json" } };
  const response = await fetch(address, { method, signal, ...content }).catch(() => {
    throw new Error(NO_ANSWER);
  });
  if (response.ok) return response;
  if (response.status === 401) session.value = { ...session.value, scope: null, protected: true };
  const reply: Partial<ErrorReply> | null = await response.json().catch(() => null);
  const detail = typeof reply?.detail === "string" && reply.detail;
  throw new Refusal(detail || `The daemon answered ${response.status}.`, response.status);
}

function unreadable(): never {
  throw new Error("The daemon's reply was cut short, or something else answered in its place.");
}

/** Send a request, and return its reply. Components fetch through fetching.ts, and change things through `useAction`. */
export async function call<T>(address: string, method: string, body?: unknown, signal?: AbortSignal): Promise<T> {
  const response = await request(address, method, body, signal);
  return response.status === 204 ? (undefined as T) : response.json().catch(unreadable);
}

export function get<T>(address: Address<T>, signal?: AbortSignal): Promise<T> {
  return call(address, "GET", undefined, signal);
}

export async function getBytes(address: string, signal?: AbortSignal): Promise<ArrayBuffer> {
  return (await request(address, "GET", undefined, signal)).arrayBuffer().catch(unreadable);
}
