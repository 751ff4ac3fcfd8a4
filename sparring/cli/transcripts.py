"""`sparring transcript`: what an evaluation asked its model, and what it was told."""

import json
import shlex
import textwrap
from collections.abc import Iterator
from typing import Any

from sparring.cli.output import Printout
from sparring.errors import InputError
from sparring.formatting import assignments, printable
from sparring.journal.journal import Journal
from sparring.journal.usage import Tally, Usage, journals_below
from sparring.llm.replies import Reply
from sparring.llm.responses import final_response, loaded


def listing(journal: Journal) -> Printout:
    rounds, rows, lines = Tally(journal).update().rounds, [], []
    for number, entry in enumerate((e for e in journal.entries() if not e.is_probe), start=1):
        prefix = journal.round_key(entry.id)
        calls = sum(rounds.get(f"{prefix}{at}", Usage()).calls for at in range(entry.cost))
        rows.append({"evaluation": number, "design": entry.design, "calls": calls})
        lines.append(f"{number:>4}  {calls:>6,} calls  {assignments(entry.design)}")
    if others := [*_other_listings(journal)]:
        lines += ["`simulate` and `compare` keep their evaluations apart. To list them:", *others]
    return Printout(rows, printable("\n".join(lines)) or "Nothing has been evaluated yet.")


def _other_listings(journal: Journal) -> Iterator[str]:
    for other in journals_below(journal):
        if designs := {assignments(entry.design) for entry in other.entries()}:
            label = f"{designs.pop()}:  " if len(designs) == 1 else ""
            yield f"  {label}sparring transcript {shlex.quote(str(other.folder))}"


def transcript(journal: Journal, number: int) -> Printout:
    entries = [entry for entry in journal.entries() if not entry.is_probe]
    if number > len(entries):
        raise InputError(
            f"There is no evaluation {number}: {journal.folder} has {len(entries)}. "
            "Leave the number out to list them."
        )
    entry = entries[number - 1]
    prefix, calls = journal.round_key(entry.id), []
    lines = [f"Evaluation {number}: {assignments(entry.design)}"]
    for key, reply in journal.replies(prefix).items():
        calls.append(call := _call(int(key.removeprefix(prefix).partition("/")[0]) + 1, reply))
        place = f", in round {call['round']}" if entry.cost > 1 else ""
        lines.append(
            f"\nCall {len(calls)}{place}: {reply.tokens_in:,} tokens in, {reply.tokens_out:,} out"
        )
        said = [*_request(call["request"]), *_reply(call["reply"])]
        said += [("unusable", reply.fault)] if reply.fault else []
        lines += [f"  {who}: {textwrap.indent(text, '    ').lstrip()}" for who, text in said]
    text = printable("\n".join(lines if calls else [*lines, "It made no call to a model."]))
    return Printout(calls, text.encode(errors="replace").decode())


def _call(round_: int, reply: Reply) -> dict[str, Any]:
    """The gateway keeps whole bodies, and a society the text alone."""
    request: Any = reply.prompt
    answer: Any = reply.text
    if isinstance(body := loaded(reply.prompt), dict):
        request, answer = body, loaded(reply.text) or final_response(reply.text) or reply.text
    tokens = {"tokens_in": reply.tokens_in, "tokens_out": reply.tokens_out}
    return {"round": round_, "request": request, "reply": answer, **tokens, "fault": reply.fault}


def _request(request: Any) -> Iterator[tuple[str, str]]:
    match request:
        case {"messages": list(messages)} | {"input": list(messages)}:
            for message in messages:
                role = message.get("role", "input") if isinstance(message, dict) else "input"
                yield str(role), _words(message)
        case {"input": text} | text:
            yield "user", _words(text)


def _reply(reply: Any) -> Iterator[tuple[str, str]]:
    match reply:
        case {"choices": list(parts)} | {"output": list(parts)}:
            yield from (("reply", _words(part)) for part in parts)
        case {"data": list(vectors)}:
            yield "reply", f"embeddings: {len(vectors)}"
        case _:
            yield "reply", _words(reply)


def _words(part: Any) -> str:
    """The text in a message, or else its JSON."""
    match part:
        case str():
            return part
        case list():
            return "\n".join(map(_words, part))
        case {"tool_calls": [_, *_] as calls}:
            return _words([part.get("content") or "", *calls])
        case {"name": str(name), "arguments": str(arguments)}:
            return f"{name}({arguments})"
        case {"message": inner} | {"content": inner} | {"text": inner} | {"function": inner} if (
            inner
        ):
            return _words(inner)
    return json.dumps(part, ensure_ascii=False)
