"""The `command` simulator: any program that reads a design as JSON and prints its result."""

import json
import os
import reprlib
import shutil
import signal
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sparring.llm.gateway.access import new_lane
from sparring.simulators.outputs import MAX_ERROR, checked, failed
from sparring.simulators.programs import has_process_groups, run_program
from sparring.simulators.protocol import Opening, Round, RoundByRound
from sparring.study.limits import MAX_OUTPUT
from sparring.study.spec import Study

_PLACE = ("simulator", "command")


@dataclass(frozen=True)
class CommandSimulator(RoundByRound):
    """Runs the program once a round, in the study's folder and with no shell."""

    command: tuple[str, ...]
    timeout: float | None
    study: Study
    stop: threading.Event = field(default_factory=threading.Event)
    """Setting it ends the calls in progress, which raise Interrupted."""

    def play(self, opening: Opening) -> Round:
        request = json.dumps({"design": opening.design, "seed": opening.seed}) + "\n"
        environment = None
        if ticket := opening.ticket:
            ticket.claim(lane := new_lane())
            environment = ticket.access.environment(lane)
        try:
            ended = run_program(
                self.command, request, self.study.folder, self.timeout, self.stop, environment
            )
        except OSError as error:  # The program never ran, so there is nothing to charge.
            raise self.study.error(
                _PLACE,
                f"{self.command[0]} cannot be started: {error.strerror}. "
                "If it is a script, check its #! line or put its interpreter first.",
            ) from None
        if ended.status is None:
            outcome = failed(f"the command was stopped at its timeout of {self.timeout:g} s")
        elif ended.status:
            outcome = failed(f"the command {how_it_ended(ended.status)}")
        else:
            outcome = _read(ended.stdout, opening, self.study)
        if outcome.error and (tail := ended.stderr.strip()[-MAX_ERROR // 2 :]):
            return failed(f"{outcome.error}\nIts standard error ended with:\n{tail}")
        return outcome


def open_command(command: Sequence[str], timeout: float | None, study: Study) -> CommandSimulator:
    """Refuses a program that is missing or may not be run."""
    if not has_process_groups():
        raise study.error(
            _PLACE,
            "a command cannot be run on Windows. Use WSL, or start the program from a function "
            'that you name with `python = "file.py:name"`.',
        )
    program = command[0]
    beside = (study.folder / program).absolute()
    if found := shutil.which(str(beside) if os.sep in program else program):
        return CommandSimulator((str(Path(found).absolute()), *command[1:]), timeout, study)
    if beside.is_file() and os.access(beside, os.X_OK):
        problem = f'{program} is not on the PATH. Did you mean "./{program}"?'
    elif beside.is_file():
        problem = f"{beside} is not executable. Run chmod +x on it, or put its interpreter first."
    elif " " in program:
        problem = f"there is no program {program!r}. No shell is used: list each argument apart."
    elif os.sep in program:
        problem = f"there is no program {beside}. Paths start at {study.folder}."
    else:
        problem = f"{program} is not on the PATH. Install it, or give its path."
    raise study.error(_PLACE, problem)


def how_it_ended(status: int) -> str:
    """A process's return code, in words."""
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def _read(stdout: str, opening: Opening, study: Study) -> Round:
    """The result on the last line that is not blank. A progress bar's return starts a line too."""
    line = stdout.rstrip().replace("\r", "\n").rpartition("\n")[2].removeprefix("\ufeff")
    if len(line) > MAX_OUTPUT:
        return failed(f"the command's last line is over the limit of {MAX_OUTPUT:,} characters")
    for parse in (float, json.loads):  # JSON alone would refuse ".5" and "+1.E3".
        try:
            output = parse(line)
        except (ValueError, RecursionError):
            continue
        return checked(output, opening.design, study)
    return failed(
        f"the command's last line is {reprlib.repr(line)}; it must be a number or a JSON object"
    )
