"""This package runs the pipelines inside the daemon, and adds the threads, queues, clocks and I/O that they lack."""
