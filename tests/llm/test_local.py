import subprocess
import sys
from typing import Literal

import openai
import pytest
from pydantic import BaseModel, Field

from sparring.errors import InputError
from sparring.llm import llama_server
from sparring.llm.client import LLM
from sparring.llm.local import serve
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore


class Choice(BaseModel):
    colour: Literal["red", "green"]
    share: float = Field(ge=0.25, le=0.75)
    why: str = Field(max_length=20)


def test_the_real_server_obeys_the_schema_quietly_for_both_roles(tiny_model, local_url, capfd):
    store = MemoryStore()
    for role in ("agents", "planner"):
        with LLM(LLMEntry(model=str(tiny_model)), role, store) as llm:
            assert 0.25 <= llm.ask("Pick.", Choice, key=role, seed=0).share <= 0.75
    assert [reply.role for reply in store.replies.values()] == ["agents", "planner"]
    assert all("share_x1000" in reply.text for reply in store.replies.values())
    assert all(reply.tokens_in and reply.tokens_out for reply in store.replies.values())
    assert serve(tiny_model) == local_url
    assert local_url.startswith("http://127.0.0.1:")
    assert capfd.readouterr() == ("", "")


def test_the_converted_model_still_knows_its_facts(local_url):
    question = {"role": "user", "content": "What is the capital of France?"}
    with openai.OpenAI(base_url=local_url, api_key="none") as client:
        reply = client.chat.completions.create(
            model="tiny", messages=[question], temperature=0, max_tokens=12
        )
    assert "Paris" in reply.choices[0].message.content


def test_the_server_ends_when_its_parents_pipe_closes(tiny_model):
    command = [sys.executable, "-P", llama_server.__file__, tiny_model]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout.readline().startswith(b"http://127.0.0.1:")
        server.stdin.close()
        assert server.wait() == 0


def test_a_missing_or_broken_file_is_the_users_to_fix(tmp_path):
    model = tmp_path / "model.gguf"
    with pytest.raises(InputError, match="there is no file"):
        serve(model)
    model.write_text("not a model")
    with pytest.raises(InputError, match="could not load"):
        serve(model)


def test_a_missing_extra_names_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xllamacpp", None)
    (tmp_path / "model.gguf").touch()
    with pytest.raises(InputError, match=r'pip install "\.\[local\]"'):
        serve(tmp_path / "model.gguf")


def test_the_sdk_is_imported_only_when_a_call_is_made():
    code = "import sys, sparring.simulators.society; sys.exit('openai' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
