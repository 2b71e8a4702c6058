"""A notifier on grpcio that keeps no history, and cuts each stream when its token expires.

Every millisecond it publishes one event, which goes to the calls that are open then.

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


class Feed(services.EchoServicer, services.NotifierServicer):
    def __init__(self) -> None:
        self.expiries: dict[str, float] = {}
        # Each open call's unsent events, and when its token expires.
        self.calls: dict[queue.SimpleQueue[Any], float] = {}

    def Unary(self, request: Any, context: grpc.ServicerContext) -> Any:
        """Issues a token. The request's text is its lifetime in seconds."""
        token = secrets.token_hex(16)
        self.expiries[token] = time.monotonic() + float(request.text)
        return messages.EchoReply(text=token)

    def Watch(self, request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        header = dict(context.invocation_metadata()).get("authorization", "")
        outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.calls[outbox] = self.expiries.get(header.removeprefix("Bearer "), 0.0)
        try:
            while sequence := outbox.get():
                yield messages.Event(topic=request.topic, sequence=sequence)
        finally:
            del self.calls[outbox]
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "token expired")

    def publish(self) -> None:
        start = time.monotonic()
        for sequence in itertools.count(1):
            time.sleep(max(0.0, start + sequence / 1000 - time.monotonic()))
            for outbox, expiry in self.calls.copy().items():
                outbox.put(sequence if time.monotonic() < expiry else None)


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
