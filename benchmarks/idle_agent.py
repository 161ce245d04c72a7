"""A plain Faust agent that does nothing, for benchmarks.ingest to run beside. Prints its events a second."""

import asyncio
import os
import sys
import time

import faust


async def measure(address: str, topic: str, events: int) -> None:
    app = faust.App(
        f"idle-{topic}", broker=f"kafka://{address}", web_enabled=False, topic_disable_leader=True
    )

    @app.agent(app.topic(topic))
    async def idle(stream: faust.StreamT) -> None:
        async for count, _ in stream.enumerate():
            if count == 0:
                started = time.perf_counter()
            elif count == events - 1:
                print(count / (time.perf_counter() - started), flush=True)
                # A clean stop would wait for the rest of the buffer.
                os._exit(0)

    await app.start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(measure(sys.argv[1], sys.argv[2], int(sys.argv[3])))
