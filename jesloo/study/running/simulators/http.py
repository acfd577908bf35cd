"""HTTP requests for runs, which may take hours and must still end when the study is stopped."""

import base64
import json
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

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
    ended: Callable[[], None] = lambda: None,
) -> Reply:
    """POST `body` as JSON, or with None, GET. It raises `TimeoutError` after `timeout` seconds.

    `ended` is called once the server has answered, which may be long after that.
    """
    future, deadline = Future[Reply](), time.monotonic() + (timeout or math.inf)

    def work() -> None:
        try:
            future.set_result(_request(url, body, timeout and (1 + PATIENCE) * timeout, limit))
        except Exception as error:
            future.set_exception(error)
        ended()

    threading.Thread(target=work, daemon=True).start()
    while not wait([future], POLL).done:
        if job is not None:
            check_not_stopped(job)
        if time.monotonic() > deadline:
            raise TimeoutError
    return future.result()


def pause(job: Job, seconds: float) -> None:
    """Sleep, unless the study is stopped."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        check_not_stopped(job)
        time.sleep(POLL)


def _request(url: str, body: object, seconds: float | None, limit: int) -> Reply:
    """It follows no redirect, and takes no proxy."""
    parts, headers = urlsplit(url), {"Content-Type": "application/json"}
    login, _, host = parts.netloc.rpartition("@")
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
    kind = HTTPSConnection if parts.scheme == "https" else HTTPConnection
    method, content = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
    try:
        with closing(kind(host, timeout=CONNECT_SECONDS)) as connection:
            connection.request(method, parts.path, content, headers)
            connection.sock.settimeout(seconds)
            with connection.getresponse() as response:
                reply = Reply(response.status, response.read(limit))
                is_cut = bool(response.length) and len(reply.body) < limit
    except (HTTPException, OSError) as error:
        raise Unreachable(str(error) or type(error).__name__) from None
    if is_cut or reply.status in NOT_THERE:
        raise Unreachable("its reply was cut short" if is_cut else f"status {reply.status}")
    return reply
