"""Drains a queue for each line of JSON that it reads: python.py threads|asyncio. See ../foreign-consumer.ts."""

import json
import sys
import threading
import time
from typing import Any

import sublet
from sublet.v1.admin_pb2 import GetLagRequest


def drain(server: str, queue: str, count: int, concurrency: int, batch_size: int | None) -> dict[str, float]:
    marks = bytearray(count)
    clocks: list[tuple[float, float]] = []

    def note(job: sublet.Job[bytes]) -> None:
        if not clocks:
            clocks.append((time.perf_counter(), time.process_time()))
        marks[int(job.value.partition(b".")[0])] = 1

    async def note_async(job: sublet.Job[bytes]) -> None:
        note(job)

    def note_all(jobs: list[sublet.Job[bytes]]) -> None:
        for job in jobs:
            note(job)

    if batch_size is None:
        handler = note_async if sys.argv[1] == "asyncio" else note
        worker = sublet.Worker(queue, handler, server=server, concurrency=concurrency)
    else:
        worker = sublet.BatchWorker(queue, note_all, server=server, concurrency=concurrency, batch_size=batch_size)
    running = threading.Thread(target=worker.run)
    running.start()
    while worker.status().counts["ack"] < count and running.is_alive():
        time.sleep(0.01)
    # Confirmed means stored in Kafka, as it does for the others.
    with sublet.connect(server=server) as connection:
        while connection.admin.GetLag(GetLagRequest(queue=queue), timeout=10).total_lag > 0 and running.is_alive():
            time.sleep(0.002)
    seconds, cpu_seconds = time.perf_counter() - clocks[0][0], time.process_time() - clocks[0][1]
    worker.stop().result()
    confirmed = worker.status().counts["ack"]
    return {"seen": marks.count(1), "confirmed": confirmed, "seconds": seconds, "cpuSeconds": cpu_seconds}


for line in sys.stdin:
    task: Any = json.loads(line)
    result = drain(task["target"], task["sources"][0], task["count"], task["concurrency"], task.get("batchSize"))
    print(json.dumps(result), flush=True)
