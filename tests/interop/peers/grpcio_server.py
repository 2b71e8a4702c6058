"""The testing services on grpcio. The server issues and revokes its own tokens.

Usage: grpcio_server.py PORT, with the folder of testing.proto on PYTHONPATH.
"""

import secrets
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

messages, services = grpc.protos_and_services("testing.proto")


class Echo(services.EchoServicer):
    """Checks the token first, then echoes. `login` and `revoke SHAPE` need no token."""

    def __init__(self) -> None:
        self.tokens: set[str] = set()
        self.shape = "trailers-only"

    def check(self, context: grpc.ServicerContext) -> None:
        header = dict(context.invocation_metadata()).get("authorization", "")
        if header.removeprefix("Bearer ") not in self.tokens:
            if self.shape == "after-headers":
                context.send_initial_metadata(())
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "token revoked")

    def Unary(self, request: Any, context: grpc.ServicerContext) -> Any:
        match request.text.split():
            case ["login"]:
                token = secrets.token_hex(16)
                self.tokens.add(token)
                return messages.EchoReply(text=token)
            case ["revoke", shape]:
                self.tokens.clear()
                self.shape = shape
            case _:
                self.check(context)
        return messages.EchoReply(text=request.text)

    def ServerStream(self, request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        self.check(context)
        for index in range(request.repeat):
            yield messages.EchoReply(text=request.text, index=index)

    def ClientStream(self, requests: Iterator[Any], context: grpc.ServicerContext) -> Any:
        self.check(context)
        return messages.EchoReply(text="".join(request.text for request in requests))

    def Bidi(self, requests: Iterator[Any], context: grpc.ServicerContext) -> Iterator[Any]:
        self.check(context)
        for index, request in enumerate(requests):
            yield messages.EchoReply(text=request.text, index=index)


class Notifier(services.NotifierServicer):
    """Has 100 events. It revokes the token, and aborts, after every 7 that it sends."""

    def __init__(self, echo: Echo) -> None:
        self.echo = echo

    def Watch(self, request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        for sequence in range(request.after + 1, 101):
            self.echo.check(context)
            yield messages.Event(topic=request.topic, sequence=sequence)
            if sequence == request.after + 7:
                self.echo.tokens.clear()


def main() -> None:
    server = grpc.server(ThreadPoolExecutor(16))
    echo = Echo()
    services.add_EchoServicer_to_server(echo, server)
    services.add_NotifierServicer_to_server(Notifier(echo), server)
    server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
    server.start()
    server.wait_for_termination()


if __name__ == "__main__":
    main()
