import asyncio
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sparring.errors import Interrupted
from sparring.simulators.loading import open_simulator
from sparring.simulators.workers import open_workers
from tests.simulators.studies import play, study_of, write


async def doubled(design, seed):
    await asyncio.sleep(0)
    return 2 * design["x"]


@pytest.mark.parametrize("function", [doubled, lambda design, seed: doubled(design, seed)])
def test_a_call_is_awaited_inside_and_outside_a_running_loop(function):
    simulator = open_simulator(study_of(), None, function)

    async def in_a_notebook():
        return play(simulator, x=3)

    assert asyncio.run(in_a_notebook()) == play(simulator, x=3)
    assert play(simulator, x=3)[0].state == {"cost": 6}


def test_a_files_async_step_stays_on_one_loop(tmp_path):
    model = """
        import asyncio
        loops = set()

        async def step(state, design, seed):
            loops.add(asyncio.get_running_loop())
            return {"cost": seed + (state["cost"] if state else 0), "loops": len(loops)}
    """
    write(tmp_path / "model.py", model)
    simulator = open_simulator(study_of(tmp_path, step="model.py:step"), None)
    assert play(simulator, seeds=[1, 2, 3])[-1].state == {"cost": 6, "loops": 1}


def test_whatever_it_raises_fails_one_call_and_an_outage_stops_the_run():
    async def leave():
        sys.exit(3)

    async def simulate(design, seed):
        if seed == 1:
            await asyncio.create_task(leave())
        if seed == 2:
            raise asyncio.CancelledError
        if seed == 4:
            raise Interrupted("down")
        return 1 / seed

    simulator = open_simulator(study_of(), None, simulate)
    divided, left, cancelled, fine = play(simulator, seeds=range(4))
    assert "in simulate" in divided.error.splitlines()[1]
    assert divided.error.endswith("division by zero")
    assert left.error.endswith("SystemExit: 3")
    assert "cancelled" in cancelled.error
    assert fine.state == {"cost": 1 / 3}
    with pytest.raises(Interrupted):
        play(simulator, seeds=[4])


def test_workers_overlap_calls_with_no_pickling_and_cancel_them_at_the_end():
    meeting, hanging, cancelled = asyncio.Barrier(3), threading.Event(), threading.Event()

    async def simulate(design, seed):
        if seed == 0:
            return await asyncio.wait_for(meeting.wait(), 60)
        try:
            hanging.set()
            await asyncio.sleep(300)
        finally:
            cancelled.set()

    with ThreadPoolExecutor(3) as threads:
        with open_workers(study_of(), None, 3, simulate) as simulator:
            met = threads.map(lambda _: play(simulator)[0].state["cost"], range(3))
            assert sorted(met) == [0, 1, 2]
            call = threads.submit(play, simulator, seeds=[1])
            assert hanging.wait(60)
        with pytest.raises(Interrupted):
            call.result(60)
    assert cancelled.wait(60)
