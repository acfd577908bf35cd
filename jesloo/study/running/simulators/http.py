"""HTTP requests for runs, which may take hours and must still end when the study is stopped."""

import asyncio
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NamedTuple

from jesloo._support.checks import from_extra
from jesloo.study.running.simulators.processes import check_not_stopped
from jesloo.study.running.simulators.simulator import Job
from jesloo.study.running.simulators.supervisor import POLL

CONNECT_SECONDS = 10
# What a proxy or a balancer says when the model behind it is not there, or is busy.
NOT_THERE = (429, 502, 503, 504)
# A server goes on with a run that has timed out. It is waited for, up to so many more timeouts.
PATIENCE = 10

_busy: Counter[str] = Counter()  # How many of this process's runs each server is making.
_turns = threading.Lock()


class Reply(NamedTuple):
    """A body that passed its limit is cut there."""

    status: int
    body: bytes


class Unreachable(Exception):
    """The server is down, or went down before it had answered."""


def take_turn(server: str, most: int, job: Job) -> Callable[[], None]:
    """Wait until a server is making fewer than `most` runs. Call the result once it has ended."""

    def end_turn() -> None:
        with _turns:
            _busy[server] -= 1

    while True:
        with _turns:
            if _busy[server] < most:
                _busy[server] += 1
                return end_turn
        check_not_stopped(job)
        time.sleep(POLL)


def exchange(
    url: str,
    body: object,
    job: Job | None,
    timeout: float | None,
    limit: int,
    ended: Callable[[], None] | None = None,
) -> Reply:
    """POST `body` as JSON, or with None, GET. It raises `TimeoutError` after `timeout` seconds.

    `ended` is called once the server has answered, which may be long after that.
    """
    given_up, future = threading.Event(), Future[Reply]()
    deadline = time.monotonic() + (timeout or math.inf)

    async def watched() -> Reply:
        longest = timeout and (1 + PATIENCE) * timeout
        request = asyncio.ensure_future(asyncio.wait_for(_request(url, body, limit), longest))
        while not request.done() and not given_up.is_set():
            await asyncio.wait([request], timeout=POLL)
        return request.result()

    def work() -> None:
        try:
            future.set_result(asyncio.run(watched()))
        except BaseException as error:
            future.set_exception(error)
        finally:
            if ended is not None:
                ended()

    # In a thread of its own, since this one may have an event loop already, as a notebook's does.
    threading.Thread(target=work, daemon=True).start()
    try:
        while not wait([future], POLL).done:
            if job is not None:
                check_not_stopped(job)
            if time.monotonic() > deadline:
                raise TimeoutError
    except BaseException as error:
        if ended is None or not isinstance(error, TimeoutError):
            given_up.set()
        raise
    return future.result()


def pause(job: Job, seconds: float) -> None:
    """Sleep, unless the study is stopped."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        check_not_stopped(job)
        time.sleep(POLL)


async def _request(url: str, body: object, limit: int) -> Reply:
    aiohttp = from_extra("aiohttp", "aiohttp")

    waits = aiohttp.ClientTimeout(total=None, sock_connect=CONNECT_SECONDS)
    method, content = "GET" if body is None else "POST", bytearray()
    try:
        async with (
            aiohttp.ClientSession(timeout=waits) as session,
            session.request(method, url, json=body, allow_redirects=False) as response,
        ):
            if response.status in NOT_THERE:
                raise Unreachable(f"status {response.status}")
            while len(content) < limit and (chunk := await response.content.readany()):
                content += chunk
            return Reply(response.status, bytes(content[:limit]))
    except (aiohttp.ClientResponseError, aiohttp.InvalidURL) as error:  # These quote the URL.
        raise Unreachable(f"the exchange was not HTTP ({type(error).__name__})") from None
    except aiohttp.ConnectionTimeoutError:
        raise Unreachable(f"no connection within {CONNECT_SECONDS} s") from None
    except (aiohttp.ClientError, OSError) as error:
        raise Unreachable(str(error) or type(error).__name__) from None
