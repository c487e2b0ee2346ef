"""This module is the child process of `CompilerPool`, which compiles the kernels that it is sent into the cache."""

import os
import pickle
import sys
import threading
from importlib import import_module
from multiprocessing.connection import Connection
from queue import SimpleQueue


def main() -> None:
    """Read requests from the pipe whose descriptor is the first argument, and answer each with one byte."""
    parent = Connection(int(sys.argv[1]))
    requests = SimpleQueue[bytes]()
    threading.Thread(target=_listen, args=(parent, requests), daemon=True).start()
    from oddwatch.jit import cache

    cache.protect()
    while True:
        module, name, types = pickle.loads(requests.get())
        getattr(import_module(module), name).compile(types)
        parent.send_bytes(b".")


def _listen(parent: Connection, requests: SimpleQueue[bytes]) -> None:
    """Read requests in a thread of their own, so that the child ends with its parent even while it compiles."""
    try:
        while True:
            requests.put(parent.recv_bytes())
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
