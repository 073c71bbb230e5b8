"""Where work goes that is too long for the event loop: threads, and worker processes."""
