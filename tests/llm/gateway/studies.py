"""Studies whose simulators are plain programs on the openai SDK."""

import json
from contextlib import closing, contextmanager
from itertools import count

import openai

from sparring.journal.folder import existing_journal
from sparring.llm.client import LLM
from sparring.llm.gateway.access import OWN_LANE
from sparring.llm.gateway.server import open_gateway
from sparring.study.reader import load_study
from sparring.study.spec import LLMEntry
from tests.command_line import Toy
from tests.drivers import driving
from tests.scripted import MemoryStore, ScriptedServer

KEY = "sk-provider-0123456789abcdef"
HELLO = {"model": "theirs", "messages": [{"role": "user", "content": "Hello"}]}

MODEL = """
import asyncio, json, os, pathlib, sys, time
import openai

client = openai.OpenAI()

def ask(text="Say a number.", **more):
    messages = [{"role": "user", "content": text}]
    reply = client.chat.completions.create(model="theirs", messages=messages, **more)
    return reply.choices[0].message.content

def note(value):
    with pathlib.Path(__file__).with_name("notes.jsonl").open("a") as log:
        log.write(json.dumps(value) + "\\n")

def simulate(design, seed):
    BODY

async def simulate_async(design, seed):
    return await asyncio.to_thread(simulate, design, seed)

if __name__ == "__main__":
    print(simulate(**json.load(sys.stdin)))
"""
THRICE = """heard = [float(ask()) for _ in range(3)]
    note({"heard": heard, "environment": dict(os.environ)})
    return design["x"] + sum(heard)"""
SWALLOWING = """try:
        return sum(float(ask()) for _ in range(3))
    except Exception:
        return -99"""
FUNCTION = 'python = "model.py:simulate"'


def counting():
    """A script whose every reply is a new number."""
    numbers = count()
    return lambda request: str(next(numbers))


def gated(folder, url, body=THRICE, simulator=FUNCTION, llm="", budget=4):
    tables = (
        f"[simulator]\n{simulator}\nllm = true\n"
        f'[llm]\nmodel = "ours"\nbase_url = "{url}"\napi_key_env = "PROVIDER_KEY"\n{llm}'
    )
    toy = Toy(folder, budget=budget, tables=tables)
    (folder / "model.py").write_text(MODEL.replace("BODY", body))
    return toy


def run(toy, **settings):
    """The journal's entries after the run."""
    with driving(load_study(toy.study), **settings) as driver:
        driver.optimize("random")
        return driver.journal.entries()


@contextmanager
def in_a_round(script, store=None, **settings):
    with ScriptedServer(script) as server:
        entry = LLMEntry(model="ours", base_url=server.url, api_key_env="PROVIDER_KEY", **settings)
        with (
            LLM(entry, "agents", store or MemoryStore()) as llm,
            open_gateway(llm, ["PROVIDER_KEY"]) as gateway,
            gateway.round(llm, "round", lambda: None) as ticket,
            openai.OpenAI() as client,
        ):
            ticket.claim(OWN_LANE)
            yield client, server


def paid(toy):
    with closing(existing_journal(toy.out)) as journal:
        return [paid.state for entry in journal.entries() for paid in entry.rounds]


def notes(toy):
    return [*map(json.loads, (toy.folder / "notes.jsonl").read_text().splitlines())]
