"""An event loop in a thread of its own, whose failures are not lost."""

import asyncio
from collections.abc import Coroutine, Iterable
from threading import Thread
from typing import Any, Self, TypeVar

Result = TypeVar("Result")


class Background:
    """Runs from entering to leaving. Leaving cancels its tasks and waits for them to clean up."""

    def __init__(self, name: str) -> None:
        self._thread = Thread(target=self._run, name=name, daemon=True)
        self._tasks: list[asyncio.Task[None]] = []
        self._failure: BaseException | None = None

    def __enter__(self) -> Self:
        self.loop = asyncio.SelectorEventLoop()
        self.loop.set_exception_handler(self._failed)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.call(self._cancel())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()

    def call(self, work: Coroutine[Any, Any, Result]) -> Result:
        """Run something in the loop, and wait for its result."""
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def start(self, work: Iterable[Coroutine[Any, Any, None]]) -> None:
        """Start tasks that go on until they end or the loop does."""

        async def create() -> None:
            for item in work:
                self._tasks.append(self.loop.create_task(item))
                self._tasks[-1].add_done_callback(lambda task: task.cancelled() or task.result())

        self.call(create())

    def check(self) -> None:
        """Raise, in the caller's thread, the first error that a task or callback let through."""
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        self.loop.run_forever()

    def _failed(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if "exception" in context:
            self._failure = self._failure or context["exception"]
        else:
            loop.default_exception_handler(context)

    async def _cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.sleep(0)  # transports close their sockets one turn later
