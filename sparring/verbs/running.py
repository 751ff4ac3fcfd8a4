"""The stages as verbs, whose results also go to MLflow and the report."""

from sparring.journal.records import AnswerRecord, RaceRecord, ReplicasRecord
from sparring.report.findings import Findings
from sparring.verbs.job import Job
from sparring.verbs.opening import tracked


def run(job: Job, schedule: str | None, *, alone: bool = False) -> tuple[AnswerRecord, Findings]:
    """Every stage that is left, or the third `alone`. The findings outlast the folder."""
    with tracked(job, reported=True) as driver:
        answer = driver.optimize(schedule) if alone else driver.run(schedule)
        return answer, Findings.of(job.study, driver.journal)


def replicas(job: Job) -> ReplicasRecord:
    with tracked(job) as driver:
        return driver.replicas()


def schedule(job: Job) -> RaceRecord:
    with tracked(job) as driver:
        return driver.schedule()
