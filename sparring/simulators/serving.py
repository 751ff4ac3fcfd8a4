"""The inside of a worker process: load the simulator, then play rounds until the pipe closes."""

import os
import pickle
from contextlib import suppress
from multiprocessing.connection import Connection

from sparring.errors import InputError, Interrupted
from sparring.simulators.functions import FunctionSimulator
from sparring.simulators.loading import open_simulator


def serve(descriptor: int) -> None:
    os.set_inheritable(descriptor, False)
    with Connection(descriptor) as driver, suppress(EOFError, ConnectionError):
        try:
            study, function = pickle.loads(driver.recv())
            simulator = open_simulator(study, None, function)
            assert isinstance(simulator, FunctionSimulator)
            driver.send("ready")
            while True:
                driver.send(simulator.play(driver.recv()))
        except InputError as error:
            driver.send(InputError(str(error)))
        except Interrupted as error:
            driver.send(Interrupted(str(error)))
        except KeyboardInterrupt:
            driver.send(KeyboardInterrupt())
