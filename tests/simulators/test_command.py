import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sparring.errors import InputError, Interrupted
from sparring.simulators.loading import open_simulator
from sparring.simulators.workers import open_workers
from tests.simulators.studies import is_gone, pid_in, play, study_of, wait_until, write

HANGS = "sleep 300 & echo $! > child; echo stuck >&2; wait"


def script(folder, body, **options):
    write(folder / "sim", f"#!/bin/sh\n{body}\n")
    (folder / "sim").chmod(0o755)
    return study_of(folder, command=["./sim"], **options)


def test_the_program_gets_the_design_its_folder_and_literal_arguments(tmp_path):
    source = """
        import json, sys
        request = json.load(sys.stdin)
        assert sys.argv[1:] == ["$HOME *"]
        print("warming up")
        print(json.dumps({"cost": request["design"]["x"], "part": request["seed"]}), end="\\n\\n")
    """
    write(tmp_path / "sim.py", source)
    study = study_of(tmp_path, internals=["part"], command=[sys.executable, "sim.py", "$HOME *"])
    assert play(open_simulator(study, None), 2.5, [7])[0].state == {"cost": 2.5, "part": 7}


@pytest.mark.parametrize(
    "body",
    [
        "echo '  +.5E0'",
        r"printf '\377 working\r0.5\r\n'",
        "yes | head -c 20000000; yes | head -c 20000000 >&2; echo 0.5",
        "sleep 300 & echo 0.5",
    ],
)
def test_only_the_last_line_counts(tmp_path, body):
    assert play(open_simulator(script(tmp_path, body), None))[0].state == {"cost": 0.5}


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("echo 1; exit 3", "exited with status 3"),
        ("kill -9 $$", "signal 9"),
        ("echo NaN", "is nan"),
        ("echo done", "last line is 'done'"),
        ("true", "last line is ''"),
        (r"head -c 5000000 /dev/zero | tr '\0' 0", "over the limit"),
    ],
)
def test_a_failure_keeps_the_end_of_standard_error(tmp_path, body, reason):
    study = script(tmp_path, f"seq 50000 >&2; echo no licence >&2; {body}")
    error = play(open_simulator(study, None))[0].error
    assert reason in error
    assert error.endswith("50000\nno licence")


def test_a_timeout_ends_the_programs_children_too(tmp_path):
    error = play(open_simulator(script(tmp_path, HANGS, timeout=1), None))[0].error
    assert "timeout of 1 s" in error
    assert error.endswith("stuck")
    wait_until(lambda: is_gone(pid_in(tmp_path / "child")))


def test_stopping_the_run_ends_the_program_and_charges_nothing(tmp_path):
    with ThreadPoolExecutor() as threads, open_workers(script(tmp_path, HANGS), None, 2) as pool:
        call = threads.submit(play, pool)
        child = pid_in(tmp_path / "child")
    assert isinstance(call.exception(), Interrupted)
    wait_until(lambda: is_gone(child))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("./gone", "no program"),
        ("no-such-simulator", "not on the PATH"),
        ("sim", r'Did you mean "\./sim"'),
        ("./sim --fast", "each argument apart"),
        ("./notes", r"chmod \+x"),
    ],
)
def test_a_program_that_cannot_run_is_refused(tmp_path, program, message):
    script(tmp_path, "")
    write(tmp_path / "notes", "")
    with pytest.raises(InputError, match=message):
        open_simulator(study_of(tmp_path, command=[program]), None)


def test_a_script_without_an_interpreter_is_not_charged(tmp_path):
    study = script(tmp_path, "")
    write(tmp_path / "sim", "echo 1")
    with pytest.raises(InputError, match="#! line"):
        play(open_simulator(study, None))
