"""A complete Sublet worker: python worker.py QUEUE. See docs/workers.md for the rules that it keeps."""

import json
import os
import random
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf.duration_pb2 import Duration
from sublet.v1 import dispatch_pb2 as pb
from sublet.v1.dispatch_pb2_grpc import DispatchServiceStub

CONCURRENCY = 8
LEASE = Duration(seconds=6)
SILENCE_SECONDS = 15
Code = grpc.StatusCode
PERMANENT = {Code.NOT_FOUND, Code.INVALID_ARGUMENT, Code.PERMISSION_DENIED, Code.UNAUTHENTICATED}
RETRIABLE = {pb.LEASE_FAILURE_REASON_UNAVAILABLE, pb.LEASE_FAILURE_REASON_NOT_COMMITTED}


def handle(lease: pb.Lease) -> None:
    """Your job goes here. Returning acks the message, and raising retries it."""
    done = {"partition": lease.partition, "offset": lease.offset, "value": lease.value.decode(errors="replace")}
    os.write(1, f"{json.dumps(done)}\n".encode())


class Worker:
    def __init__(self, channel: grpc.Channel, queue: str, token: str | None) -> None:
        self.stub = DispatchServiceStub(channel)
        self.queue = queue
        self.metadata = [("authorization", f"Bearer {token}")] if token else []
        self.held: set[str] = set()
        self.stopping = threading.Event()
        self.stream: grpc.Call | None = None
        self.heard_at = time.monotonic()

    def run(self) -> None:
        threading.Thread(target=self.keep_alive, daemon=True).start()
        # Leaving the block waits for the running jobs, which are still extended and settled.
        with ThreadPoolExecutor(CONCURRENCY) as pool:
            failures = 0
            while not self.stopping.is_set():
                request = pb.PullRequest(
                    queue=self.queue, max_messages=CONCURRENCY, lease_duration=LEASE, held_lease_ids=self.held.copy()
                )
                self.heard_at = time.monotonic()
                self.stream = responses = self.stub.Pull(request, metadata=self.metadata)
                try:
                    for response in responses:
                        failures, self.heard_at = 0, time.monotonic()
                        for lease in response.leases:
                            self.held.add(lease.id)
                            pool.submit(self.work, lease)
                        self.held.difference_update(response.lost_lease_ids)
                except grpc.RpcError as error:
                    if error.code() in PERMANENT:
                        raise SystemExit(error.details()) from None
                failures += 1
                self.stopping.wait(backoff(failures))

    def stop(self, *_: object) -> None:
        self.stopping.set()
        if self.stream:
            self.stream.cancel()

    def work(self, lease: pb.Lease) -> None:
        ids = [lease.id]
        if lease.id not in self.held:
            return
        if self.stopping.is_set():
            self.settle(self.stub.Nack, pb.NackRequest(lease_ids=ids, action=pb.NACK_ACTION_RELEASE))
        else:
            try:
                handle(lease)
            except Exception as error:
                self.settle(self.stub.Nack, pb.NackRequest(lease_ids=ids, error=repr(error)))
            else:
                self.settle(self.stub.Ack, pb.AckRequest(lease_ids=ids))
        self.held.discard(lease.id)

    def settle(self, call: Callable[..., pb.AckResponse | pb.NackResponse], request: pb.AckRequest | pb.NackRequest) -> None:
        for attempt in range(1, 20):
            try:
                failures = call(request, timeout=20, metadata=self.metadata).failures
                if not failures:
                    return
                why = failures[0].message
                if failures[0].reason not in RETRIABLE:
                    break
            except grpc.RpcError as error:
                why = error.details()
            time.sleep(backoff(attempt))
        print(f"{request.lease_ids[0]} was not settled, and will come again: {why}", file=sys.stderr)

    def keep_alive(self) -> None:
        while True:
            time.sleep(LEASE.seconds / 3)
            if self.stream and (self.stopping.is_set() or time.monotonic() - self.heard_at > SILENCE_SECONDS):
                self.stream.cancel()
            if ids := self.held.copy():
                try:
                    request = pb.ExtendRequest(lease_ids=ids, lease_duration=LEASE)
                    self.stub.Extend(request, timeout=LEASE.seconds / 3, metadata=self.metadata)
                except grpc.RpcError:
                    pass  # There is time for another try, and the stream reports a lease that is lost.


def backoff(failures: int) -> float:
    return min(3.0, 0.05 * 2 ** min(failures, 10)) * random.uniform(0.5, 1)


def connect(server: str, ca_file: str | None) -> grpc.Channel:
    options = [
        ("grpc.max_receive_message_length", -1),
        ("grpc.max_reconnect_backoff_ms", 3000),
        # With gRPC's own retries, a Pull that starts as the server goes away can block for ever, even once cancelled.
        ("grpc.enable_retries", 0),
    ]
    if ca_file is None and not server.startswith("https://"):
        return grpc.insecure_channel(server.removeprefix("http://"), options)
    roots = open(ca_file, "rb").read() if ca_file else None
    return grpc.secure_channel(server.removeprefix("https://"), grpc.ssl_channel_credentials(roots), options)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit("usage: python worker.py QUEUE")
    channel = connect(os.environ.get("SUBLET_SERVER", "127.0.0.1:7468"), os.environ.get("SUBLET_CA"))
    worker = Worker(channel, sys.argv[1], os.environ.get("SUBLET_TOKEN"))
    signal.signal(signal.SIGTERM, worker.stop)
    signal.signal(signal.SIGINT, worker.stop)
    worker.run()
