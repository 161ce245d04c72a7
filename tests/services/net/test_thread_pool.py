import asyncio
import threading
from contextlib import closing

from lensq_services.net.thread_pool import ThreadPool


def test_slow_work_holds_up_nothing_while_a_thread_is_left():
    freed = threading.Event()

    async def scenario(pool):
        slow = [asyncio.create_task(pool.run(lambda _: freed.wait(60))) for _ in range(3)]
        for _ in range(20):
            quick = asyncio.gather(*(pool.run(lambda _, at=at: at) for at in range(50)))
            assert await asyncio.wait_for(quick, 30) == list(range(50))
        assert not any(task.done() for task in slow)
        freed.set()
        assert await asyncio.gather(*slow) == [True] * 3

    with closing(ThreadPool("test", 4)) as pool:
        pool.eager = 1
        asyncio.run(scenario(pool))
