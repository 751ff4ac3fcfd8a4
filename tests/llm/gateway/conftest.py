import pytest

from sparring.llm import retries
from tests.llm.gateway.studies import KEY


@pytest.fixture(autouse=True)
def provider(monkeypatch):
    monkeypatch.setenv("PROVIDER_KEY", KEY)
    monkeypatch.setenv("A_COPY", f"Bearer {KEY}")
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)
    monkeypatch.setattr(retries, "BACKOFF", (0.0,))
