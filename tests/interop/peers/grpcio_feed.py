"""A notifier on grpcio that keeps no history, and cuts each stream when its token expires.

Every millisecond it publishes one event, which goes to the calls that are open then.
Two topics are special:

- late: every other call is a replica that sends each second event 700 ms late.
- alone: a new call ends the older ones with ALREADY_EXISTS.

Usage: grpcio_feed.py PORT, with the folder of testing.proto on PYTHONPATH.
"""

import itertools
import queue
import secrets
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

messages, services = grpc.protos_and_services("testing.proto")

LATE_BY = 700
EXPIRED = (grpc.StatusCode.UNAUTHENTICATED, "token expired")
REPLACED = (grpc.StatusCode.ALREADY_EXISTS, "one stream for each user")


class Feed(services.EchoServicer, services.NotifierServicer):
    def __init__(self) -> None:
        self.expiries: dict[str, float] = {}
        # Each open call's unsent events, when its token expires, and its first event if it is late.
        self.calls: dict[queue.SimpleQueue[Any], tuple[float, int | None]] = {}
        self.is_late = itertools.cycle([True, False])
        self.published = 0

    def Unary(self, request: Any, context: grpc.ServicerContext) -> Any:
        """Issues a token. The request's text is its lifetime in seconds."""
        token = secrets.token_hex(16)
        self.expiries[token] = time.monotonic() + float(request.text)
        return messages.EchoReply(text=token)

    def Watch(self, request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        header = dict(context.invocation_metadata()).get("authorization", "")
        outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        expiry = self.expiries.get(header.removeprefix("Bearer "), 0.0)
        is_late = request.topic == "late" and next(self.is_late)
        older = list(self.calls) if request.topic == "alone" else []
        self.calls[outbox] = (expiry, self.published + 1 if is_late else None)
        for other in older:
            other.put(REPLACED)
        try:
            while isinstance(item := outbox.get(), int):
                yield messages.Event(topic=request.topic, sequence=item)
        finally:
            del self.calls[outbox]
        context.abort(*item)

    def publish(self) -> None:
        start = time.monotonic()
        for sequence in itertools.count(1):
            time.sleep(max(0.0, start + sequence / 1000 - time.monotonic()))
            self.published = sequence
            for outbox, (expiry, late_from) in self.calls.copy().items():
                if time.monotonic() >= expiry:
                    outbox.put(EXPIRED)
                elif late_from is None or sequence % 2 == 1:
                    outbox.put(sequence)
                elif sequence - LATE_BY >= late_from:
                    outbox.put(sequence - LATE_BY)


def main() -> None:
    server = grpc.server(ThreadPoolExecutor(32))
    feed = Feed()
    services.add_EchoServicer_to_server(feed, server)
    services.add_NotifierServicer_to_server(feed, server)
    server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
    server.start()
    feed.publish()


if __name__ == "__main__":
    main()
