import asyncio
import base64
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from drivers import eventually, made
from numpy.testing import assert_array_equal

import jesloo
from jesloo.study.running.simulators.attempts import simulate
from jesloo.study.running.simulators.processes import stop_runs
from jesloo.study.running.simulators.simulator import Job

INPUTS = {"a": (0, 1), "b": (2, 2), "c": (0, 1)}
OUTPUTS = {"total": {}, "echo": {"shape": [3]}}


class Handler(BaseHTTPRequestHandler):
    """It replies in plain text, as UM-Bridge's own Python server does."""

    def do_GET(self):
        self.reply(200, {"protocolVersion": 1.0, "models": ["forward"]})

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/Evaluate":
            self.server.requests.append(request)
            self.server.login = self.headers["Authorization"]
            script = self.server.script
            if (reply := (script.pop(0) if script else evaluated)(request)) is not None:
                self.reply(*reply)
        else:
            self.reply(200, self.server.sizes)

    def reply(self, status, content, length=None):
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", length)
        self.end_headers()
        self.wfile.write((content if isinstance(content, str) else json.dumps(content)).encode())

    def log_message(self, *arguments):
        pass


def evaluated(request):
    (a, b), (c,) = request["input"]
    return 200, {"output": [[request["config"].get("level", 1) * (a + b + c), a], [b, c]]}


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.script, server.release = [], [], threading.Event()
        server.sizes = {"inputSizes": [2, 1], "outputSizes": [2, 2]}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.release.set()
        server.shutdown()


@pytest.fixture
def one_number(server, monkeypatch):
    monkeypatch.setattr("jesloo.study.running.simulators.umbridge.FIRST_PAUSE", 0)
    server.sizes = {"inputSizes": [1], "outputSizes": [1]}
    return server


def test_each_level_is_a_model_with_its_own_config(server):
    study = jesloo.Study(INPUTS, [1, 8], outputs=OUTPUTS, initial=[3, 2])
    levels = [jesloo.UMBridge(server.url + "/", config={"level": level}) for level in (1, 2)]
    with ThreadPoolExecutor(3) as pool:
        study.run(levels, steps=0, executor=pool)
    assert len(study.runs) == len(server.requests)
    for run in study.runs:
        assert run.outputs["total"] == run.level * (run.x[0] + run.x[1] + run.x[2])
        assert_array_equal(run.outputs["echo"], run.x)


def test_a_key_picks_from_the_reply_which_is_kept_to_be_read_again(server, tmp_path):
    study = jesloo.Study(INPUTS, [1], initial=[2], path=tmp_path)
    study.run([jesloo.UMBridge(server.url, outputs={"y": {"key": "output.1.0"}})], steps=0)
    assert [run.y for run in study.runs] == [2, 2]
    study.reread([jesloo.UMBridge(server.url, outputs={"y": {"key": "output.1.1"}})])
    assert [run.y for run in study.runs] == [run.x[2] for run in study.runs]
    assert len(server.requests) == 2


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        ((500, "500 Internal Server Error\n\nServer got itself"), "status 500 and '500 Internal"),
        ((400, {"error": {"type": "InvalidInput", "message": "too hot"}}), "InvalidInput: too hot"),
        ((200, '{"output": [[nan]] }'), "its result was nan"),
        ((200, {"output": [[1, 2]]}), "its reply has 2 values"),
        ((200, {"output": [["hot"]]}), "only real numbers"),
        ((200, "x" * 2**21), "status 200 and 'xxx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_models_error_fails_the_run(one_number, reply, reason):
    one_number.script = [lambda request: reply]
    outcome = made(jesloo.UMBridge(one_number.url), None, a=1)
    assert not outcome.interrupted
    assert not outcome.returned.outputs
    assert reason in outcome.reason


@pytest.mark.parametrize("trouble", [None, (503, "busy"), (500, "oops")])
def test_retries_get_past_a_dropped_connection_a_busy_server_or_an_error(one_number, trouble):
    one_number.script = [lambda request: trouble] * 2 + [lambda request: (200, {"output": [[4]]})]
    assert made(jesloo.UMBridge(one_number.url, retries=2), None, a=1).returned.outputs == {"y": 4}


def test_a_timeout_fails_the_run_even_inside_an_event_loop(one_number):
    async def in_a_notebook():
        return made(jesloo.UMBridge(one_number.url, timeout=2), None, a=1)

    one_number.script = [lambda request: one_number.release.wait() and None]
    assert asyncio.run(in_a_notebook()).reason == "it passed its timeout of 2 s"


def test_a_stop_ends_the_wait_and_leaves_the_run_pending(one_number):
    one_number.script = [lambda request: one_number.release.wait() and None]
    job = Job(1, 1, {"a": 1}, None, driver=one_number.url)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(simulate, jesloo.UMBridge(one_number.url), job)
        eventually(lambda: one_number.requests)
        stop_runs(job.driver)
        assert future.result().interrupted


def test_a_server_that_is_down_leaves_the_runs_pending(server, tmp_path, monkeypatch):
    monkeypatch.setattr("jesloo.study.running.simulators.umbridge.FIRST_PAUSE", 0)
    study = jesloo.Study(INPUTS, [1], outputs=OUTPUTS, initial=[4], path=tmp_path)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        down = jesloo.UMBridge(f"http://me:secret@127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(jesloo.InputError, match="does not answer") as caught:
            study.run([down], steps=0)
    assert "secret" not in str(caught.value)
    assert (len(study.pending), study.spent) == (4, 0)
    study.run([jesloo.UMBridge(server.url)], steps=0)
    assert [run.status for run in study.runs] == ["finished"] * 4


@pytest.mark.parametrize(
    ("inputs", "outputs", "options", "message"),
    [
        (INPUTS, OUTPUTS, {"model": "posterior"}, r"its models are \['forward'\]"),
        ({"a": (0, 1)}, OUTPUTS, {}, r"takes vectors of \[2, 1\] values"),
        (INPUTS, None, {}, r"gives vectors of \[2, 2\] values"),
        (INPUTS, None, {"url": "localhost:4242"}, "give one such as"),
        (INPUTS, None, {"config": {"level": {1}}}, "JSON can hold"),
        (INPUTS, None, {"outputs": {"y": {"label": "y"}}}, "use a key"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_before_any_run(
    server, inputs, outputs, options, message
):
    study = jesloo.Study(inputs, [1], outputs=outputs)
    with pytest.raises(jesloo.InputError, match=message):
        study.run([jesloo.UMBridge(**{"url": server.url} | options)], steps=0)
    assert study.runs == server.requests == []


def queued(server, seconds):
    """Make the server take one request at a time, each for so many seconds in turn."""
    lock = threading.Lock()

    def answer(pause, request):
        with lock:
            time.sleep(pause)
        return 200, {"output": [[1]]}

    server.script = [partial(answer, pause) for pause in seconds]


@pytest.mark.parametrize(("seconds", "failed"), [([0.4] * 4, 0), ([2.2, 0, 0, 0], 1)])
def test_time_in_the_servers_queue_fails_no_run(one_number, seconds, failed):
    queued(one_number, seconds)
    study = jesloo.Study({"a": (0, 1)}, [1], initial=[4])
    with ThreadPoolExecutor(4) as pool:
        study.run([jesloo.UMBridge(one_number.url, timeout=1)], steps=0, executor=pool)
    assert sum(run.status == "failed" for run in study.runs) == failed


def test_a_server_that_can_take_more_is_sent_them(one_number):
    both = threading.Barrier(2, timeout=30)
    one_number.script = [lambda request: (200, {"output": [[both.wait()]]})] * 2
    study = jesloo.Study({"a": (0, 1)}, [1], initial=[2])
    with ThreadPoolExecutor(2) as pool:
        study.run([jesloo.UMBridge(one_number.url, concurrent=2)], steps=0, executor=pool)
    assert sorted(run.y for run in study.runs) == [0, 1]


def test_a_reply_that_is_cut_short_leaves_the_run_pending(one_number):
    one_number.script = [lambda request: (200, '{"output": [[1', 99)]
    assert made(jesloo.UMBridge(one_number.url), None, a=1).interrupted


def test_a_login_in_the_address_is_sent(one_number):
    one_number.script = [lambda request: (200, {"output": [[1]]})]
    made(jesloo.UMBridge(one_number.url.replace("//", "//me:a%40b@")), None, a=1)
    assert one_number.login == f"Basic {base64.b64encode(b'me:a@b').decode()}"
