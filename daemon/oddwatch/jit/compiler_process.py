"""A child process: it compiles the kernels that it is sent into the cache, and answers each with a byte."""

import os
import pickle
import sys
import threading
from importlib import import_module
from multiprocessing.connection import Connection
from queue import SimpleQueue


def main() -> None:
    parent, requests = Connection(int(sys.argv[1])), SimpleQueue[bytes]()
    threading.Thread(target=_listen, args=(parent, requests), daemon=True).start()
    from oddwatch.jit import cache

    cache.protect()
    while True:
        module, name, types = pickle.loads(requests.get())
        getattr(import_module(module), name).compile(types)
        parent.send_bytes(b".")


def _listen(parent: Connection, requests: SimpleQueue[bytes]) -> None:
    """In a thread, so that the child ends with its parent also in mid-compile."""
    try:
        while True:
            requests.put(parent.recv_bytes())
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
