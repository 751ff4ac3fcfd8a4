"""The pipeline in this process, without MLflow or the report."""

from sparring.journal.folder import run_folder
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver


def driving(study, out=None, **settings):
    """The driver of a study's run folder, which is where the command line would put it."""
    return open_driver(Job(study, run_folder(study, out), **settings))
