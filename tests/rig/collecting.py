"""This module runs a collector without a daemon, on a thread of the test's process."""

import asyncio
import threading
from contextlib import contextmanager


@contextmanager
def collecting(collector, sink):
    """Run the collector for the length of the `with`, and give the sink. The collector must still run at the end."""
    done = threading.Event()

    async def run():
        task = asyncio.create_task(collector.run(sink))
        await asyncio.to_thread(done.wait)
        assert task.cancel()

    thread = threading.Thread(target=asyncio.run, args=(run(),))
    thread.start()
    try:
        yield sink
    finally:
        done.set()
        thread.join()
