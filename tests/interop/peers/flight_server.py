"""An Arrow Flight server that keeps tables in memory. Its tokens last one second.

Usage: flight_server.py PORT
"""

import secrets
import sys
import time
from collections import defaultdict
from typing import Any

import pyarrow as pa
from pyarrow import flight


class Gate(flight.ServerMiddlewareFactory):
    """Checks the token of every call but an action."""

    def __init__(self) -> None:
        self.expiries: dict[str, float] = {}
        self.rejections = 0

    def start_call(self, info: Any, headers: dict[str, list[str]]) -> None:
        if info.method == flight.FlightMethod.DO_ACTION:
            return
        token = headers.get("authorization", [""])[0].removeprefix("Bearer ")
        if time.monotonic() >= self.expiries.get(token, 0):
            self.rejections += 1
            raise flight.FlightUnauthenticatedError("the token has expired or was revoked")


class Server(flight.FlightServerBase):
    def __init__(self, port: str) -> None:
        self.gate = Gate()
        self.tables: dict[bytes, list[pa.RecordBatch]] = defaultdict(list)
        super().__init__(f"grpc://127.0.0.1:{port}", middleware={"gate": self.gate})

    def do_action(self, context: Any, action: Any) -> list[bytes]:
        match action.type:
            case "login":
                token = secrets.token_hex(16)
                self.gate.expiries[token] = time.monotonic() + 1
                return [token.encode()]
            case "revoke":
                self.gate.expiries.clear()
                return [b""]
            case "rejections":
                return [str(self.gate.rejections).encode()]
        raise KeyError(action.type)

    def do_put(self, context: Any, descriptor: Any, reader: Any, writer: Any) -> None:
        # It appends, so an upload that lands twice shows.
        self.tables[descriptor.command].extend(chunk.data for chunk in reader)

    def get_flight_info(self, context: Any, descriptor: Any) -> flight.FlightInfo:
        table = pa.Table.from_batches(self.tables[descriptor.command])
        return flight.FlightInfo(table.schema, descriptor, [], table.num_rows, table.nbytes)

    def do_get(self, context: Any, ticket: Any) -> flight.RecordBatchStream:
        return flight.RecordBatchStream(pa.Table.from_batches(self.tables[ticket.ticket]))

    def do_exchange(self, context: Any, descriptor: Any, reader: Any, writer: Any) -> None:
        writer.begin(reader.schema)
        for chunk in reader:
            writer.write_batch(chunk.data)


if __name__ == "__main__":
    Server(sys.argv[1]).serve()
