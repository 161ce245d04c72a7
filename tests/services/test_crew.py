import asyncio
import threading
from contextlib import closing

from lensq_services.net.crew import Crew


def test_slow_work_holds_up_nothing_while_a_thread_is_left():
    freed = threading.Event()

    async def scenario(crew):
        slow = [asyncio.create_task(crew.run(lambda _: freed.wait(60))) for _ in range(3)]
        for _ in range(20):
            quick = asyncio.gather(*(crew.run(lambda _, at=at: at) for at in range(50)))
            assert await asyncio.wait_for(quick, 30) == list(range(50))
        assert not any(task.done() for task in slow)
        freed.set()
        assert await asyncio.gather(*slow) == [True] * 3

    with closing(Crew("test", 4)) as crew:
        crew.eager = 1
        asyncio.run(scenario(crew))
