/** This module keeps a websocket open, and opens it again when it closes or dies unnoticed. */

const FIRST_RETRY_MS = 500;
const LAST_RETRY_MS = 5000;
/** A socket counts as dead if it delivers nothing for this long after a message was due. */
const SILENCE_MS = 6000;

export interface Listener {
  onMessage: (data: string | ArrayBuffer) => void;
  /** This is called whenever the socket is lost, and whenever an attempt to open it fails. */
  onLost: () => void;
}

/** A `ReconnectingSocket` waits twice as long after each failed attempt, up to five seconds. */
export class ReconnectingSocket {
  readonly #address: URL;
  readonly #listener: Listener;
  #socket: WebSocket;
  #failures = 0;
  #heard = false;
  #retry?: ReturnType<typeof setTimeout>;
  #silence?: ReturnType<typeof setTimeout>;

  constructor(address: URL, listener: Listener) {
    this.#address = address;
    this.#listener = listener;
    this.#socket = this.#open();
  }

  /**
   * Tell the socket the result of a poll of the daemon. If there is news that the socket has not delivered since the
   * poll before, and does not deliver soon, it is opened again. A socket can die without closing, as when a phone sleeps.
   */
  polled(hasNews: boolean): void {
    if (hasNews && !this.#heard) this.#silence ??= setTimeout(() => this.#lose(0), SILENCE_MS);
    this.#heard = false;
  }

  close(): void {
    this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
    clearTimeout(this.#retry);
    this.#endSilence();
  }

  #open(): WebSocket {
    const socket = new WebSocket(this.#address);
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => {
      this.#failures = 0;
      this.#heard = true;
      this.#endSilence();
      this.#listener.onMessage(data);
    };
    socket.onclose = () => this.#lose(Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, LAST_RETRY_MS));
    return socket;
  }

  #lose(retryMs: number): void {
    this.close();
    this.#listener.onLost();
    this.#retry = setTimeout(() => {
      this.#socket = this.#open();
    }, retryMs);
  }

  #endSilence(): void {
    clearTimeout(this.#silence);
    this.#silence = undefined;
  }
}
