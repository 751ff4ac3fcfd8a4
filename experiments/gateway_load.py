"""The gateway's time and memory, for `gateway.py`. Provider and client are other processes."""

import asyncio
import json
import multiprocessing
import re
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from statistics import median

from sparring.journal.caps import Meter, MeteredReplies
from sparring.journal.journal import Journal
from sparring.llm.client import LLM
from sparring.llm.gateway.server import open_gateway
from sparring.study.reader import parse_study

PROMPT = "word " * 200
REPLY = json.dumps(
    {
        "choices": [{"message": {"role": "assistant", "content": "word " * 40}}],
        "usage": {"prompt_tokens": 200, "completion_tokens": 40},
    }
)


async def _message(reader: asyncio.StreamReader) -> bytes:
    head = await reader.readuntil(b"\r\n\r\n")
    await reader.readexactly(int(re.search(rb"(?i)content-length: (\d+)", head)[1]))
    return head


def _provide(listener: socket.socket) -> None:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while await _message(reader):
                writer.write(
                    f"HTTP/1.1 200 OK\r\ncontent-length: {len(REPLY)}\r\n\r\n{REPLY}".encode()
                )
        except (EOFError, ConnectionError):
            writer.close()

    async def serve() -> None:
        await (await asyncio.start_server(answer, sock=listener, backlog=256)).serve_forever()

    asyncio.run(serve())


def _call(port: int, token: str, calls: int, concurrency: int) -> list[float]:
    """The seconds that each call took."""
    numbers, seconds = iter(range(calls)), []

    async def client() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for number in numbers:
            body = json.dumps({"messages": [{"role": "user", "content": f"{number} {PROMPT}"}]})
            head = f"host: h\r\nauthorization: Bearer {token}\r\ncontent-length: {len(body)}"
            start = time.perf_counter()
            writer.write(f"POST /v1/chat/completions HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
            assert (await _message(reader)).startswith(b"HTTP/1.1 200")
            seconds.append(time.perf_counter() - start)
        writer.close()

    async def clients() -> None:
        await asyncio.gather(*(client() for _ in range(concurrency)))

    asyncio.run(clients())
    return seconds


@contextmanager
def _rig(folder: Path) -> Iterator[Callable[..., list[float]]]:
    """Yields a function that makes one round's calls, through the gateway or else directly."""
    fork, rounds = multiprocessing.get_context("fork"), count()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        provider = fork.Process(target=_provide, args=[listener], daemon=True)
        provider.start()
        port = listener.getsockname()[1]
    table = {"model": "m", "base_url": f"http://127.0.0.1:{port}/v1", "concurrency": 64}
    study = parse_study({"budget": 9, "inputs": {"x": {"low": 0, "high": 1}}, "llm": table})
    with ProcessPoolExecutor(1, fork) as client, closing(Journal(folder / "journal")) as journal:
        client.submit(int).result()
        store = MeteredReplies(journal, Meter(study), "agents")
        with LLM(study.llm_for("agents"), "agents", store) as llm, open_gateway(llm, []) as gateway:

            def play(calls: int, concurrency: int, direct: bool = False) -> list[float]:
                with gateway.round(llm, f"round/{next(rounds)}", lambda: None) as ticket:
                    ticket.claim("client")
                    to = port if direct else gateway.access.port, gateway.access.token("client")
                    return client.submit(_call, *to, calls, concurrency).result()

            yield play
    provider.kill()


def cost(scratch: Path) -> None:
    """TMPDIR chooses the journal's disk, whose commits are most of a lone call's time."""
    with _rig(scratch) as play:
        play(200, 64)
        direct = median(play(500, 1, direct=True))
        for calls, concurrency in ((500, 1), (5000, 64)):
            wall, cpu = time.perf_counter(), time.process_time()
            added = median(play(calls, concurrency)) - direct
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            print(
                f"{concurrency} at once: {calls / wall:.0f} calls a second; a call takes "
                f"{1000 * added:.1f} ms (median) more than a direct one, "
                f"and {1000 * cpu / calls:.1f} ms of CPU"
            )


def memory(scratch: Path) -> None:
    with _rig(scratch) as play:
        for thousands in range(1, 101):
            play(1000, 64)
            if thousands in (1, 10, 50, 100):
                kilobytes = re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]
                print(f"{thousands},000 calls: {int(kilobytes) / 1024:.0f} MB", flush=True)
