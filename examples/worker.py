"""A small worker on nothing but gRPC, to port to a language that has no Sublet library: python worker.py QUEUE"""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

from sublet.v1 import dispatch_pb2 as pb
from sublet.v1.dispatch_pb2_grpc import DispatchServiceStub

CONCURRENCY = 32
LEASE = {"seconds": 6}
REFUSALS = {"NOT_FOUND", "INVALID_ARGUMENT", "PERMISSION_DENIED", "UNAUTHENTICATED"}
# With gRPC's own retries, a Pull that starts as the server goes away can block for ever.
OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.max_reconnect_backoff_ms", 3000), ("grpc.enable_retries", 0)]

stub = DispatchServiceStub(grpc.insecure_channel(os.environ.get("SUBLET_SERVER", "127.0.0.1:7468"), OPTIONS))
held: set[str] = set()


def handle(lease: pb.Lease) -> None:
    os.write(1, f"{lease.value!r}\n".encode())


def work(lease: pb.Lease) -> None:
    """If the ack or the nack is lost, the lease expires and the message comes again."""
    try:
        handle(lease)
    except Exception as error:
        stub.Nack(pb.NackRequest(lease_ids=[lease.id], error=repr(error)), timeout=20)
    else:
        stub.Ack(pb.AckRequest(lease_ids=[lease.id]), timeout=20)
    finally:
        held.discard(lease.id)


def keep_extending() -> None:
    while True:
        time.sleep(2)
        try:
            if ids := list(held):
                stub.Extend(pb.ExtendRequest(lease_ids=ids, lease_duration=LEASE), timeout=2)
        except grpc.RpcError as error:
            print(f"could not extend: {error.details()!r}", file=sys.stderr)


threading.Thread(target=keep_extending, daemon=True).start()
pool = ThreadPoolExecutor(CONCURRENCY)
while True:
    request = pb.PullRequest(
        queue=sys.argv[1], max_messages=CONCURRENCY, lease_duration=LEASE, held_lease_ids=list(held)
    )
    try:
        for response in stub.Pull(request):
            for lease in response.leases:
                held.add(lease.id)
                pool.submit(work, lease)
    except grpc.RpcError as error:
        if error.code().name in REFUSALS:
            sys.exit(error.details())
        print(f"connecting again: {error.details()!r}", file=sys.stderr)
    time.sleep(1)
