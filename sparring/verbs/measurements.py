"""The journal of a design's measurement. Each version of the simulator gets one of its own."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count

from sparring.journal.basis import (
    Basis,
    bare_formulas,
    changes,
    descriptions,
    digests,
    fingerprint,
    worded,
)
from sparring.journal.code import CODE, CODE_FACT, PYTHON, code_basis, values_basis
from sparring.journal.folder import AGENTS, JOURNAL, RULES, SEED
from sparring.journal.journal import Journal
from sparring.journal.settings import IDENTITY, Setting
from sparring.journal.studies import kept_study
from sparring.journal.versions import VARIES
from sparring.pipeline.driver import Driver
from sparring.pipeline.events import Note
from sparring.simulators.loading import load_object
from sparring.study.spec import Design, Study
from sparring.verbs.job import Job
from sparring.verbs.opening import apart

MEASURED = Setting[Basis]("basis of the measurement", dict, {})


@contextmanager
def measuring(driver: Driver, job: Job, design: Design) -> Iterator[Driver]:
    """A driver on the journal that has measured this design as things are now, or on a new one."""
    study, system = driver.study, driver.system
    loaded = system.society.environment.society if system.society else _function(job)
    bound, values = driver.journal.get(IDENTITY), values_basis(study, loaded)
    now = _of_study(study, bound) | driver.agents_basis() | code_basis(study, job.simulator)
    with apart(driver, job, _folder(driver, design, now | values), driver.seed) as own:
        try:
            yield own
        finally:
            varied = dict.fromkeys(changes(values_basis(study, loaded), values), VARIES)
            own.journal.put(MEASURED, own.journal.get(MEASURED) | varied)


def _folder(driver: Driver, design: Design, now: Basis) -> str:
    """Earlier measurements stay, so that undoing an edit costs nothing."""
    changed: list[str] = []
    for version in count(1):
        name = f"simulate/{fingerprint(design)}" + f"-{version}" * (version > 1)
        (folder := driver.journal.folder / name).mkdir(parents=True, exist_ok=True)
        with closing(Journal(folder / JOURNAL)) as journal:
            basis = journal.get(MEASURED) or _inherited(journal, driver, now)
            varying = {fact: VARIES for fact in now if basis.get(fact) == VARIES}
            if journal.entries() and (unlike := changes(basis, now | varying)):
                changed = unlike
                continue
            if journal.has_success():
                text = f"The results that {folder} holds are reused. Delete it to measure afresh."
                driver.listen(Note(text))
            elif changed:
                text = f"This design is measured anew, after a change to {worded(changed)}."
                driver.listen(Note(text))
            with journal.transaction():
                journal.put(MEASURED, now | varying)
                journal.put(IDENTITY, {})  # The bounds and the goal are nothing to a measurement.
            break
    return name


def _function(job: Job) -> object:
    """The simulator, if it is one of Python."""
    target = (entry := job.study.simulator) and (entry.python or entry.step)
    return job.simulator or (target and load_object(job.study, ("simulator",), target, ""))


def _of_study(study: Study, bound: dict[str, object]) -> Basis:
    """A plain simulator's journal keeps only the outcomes that the study names."""
    outcomes = [study.objective.name, *(() if study.chain else study.internals)]
    facts = {"simulator": [bound.get("simulator"), bound.get("rounds")], "seed": bound.get(SEED)}
    formulas = bare_formulas(study)
    return digests(facts | {f"outcome {name}": formulas.get(name, True) for name in outcomes})


def _inherited(journal: Journal, driver: Driver, now: Basis) -> Basis:
    """An early release recorded no basis. What it left no trace of is taken to be as it is now."""
    study, bound = kept_study(journal) or driver.study, journal.get(IDENTITY)
    unknown = {name: digest for name, digest in now.items() if not name.startswith("outcome ")}
    known = _of_study(study, bound) | digests({"agents' model": bound.get(AGENTS, RULES)})
    if digest := journal.get(CODE).get(PYTHON):
        known[CODE_FACT] = digest
    return unknown | known | descriptions(study)
