"""A run's evaluations as a DataFrame."""

import pandas as pd

from sparring.journal.entries import single_rounds
from sparring.report.findings import Findings
from sparring.study.history.writing import as_table
from sparring.study.inputs import Choice


def evaluations_frame(findings: Findings) -> pd.DataFrame:
    study = findings.study
    names, *rows = as_table(findings.evaluations, study, single_rounds(findings.entries, study))
    frame = pd.DataFrame(rows, columns=names, dtype=object)
    # pandas would make floats of the choices 1 and None.
    mixed = [
        name
        for name, entry in study.inputs.items()
        if isinstance(entry, Choice) and len({*map(type, entry.choices)}) > 1
    ]
    results = dict.fromkeys([study.objective.name, *study.internals], float)
    return frame.drop(columns=mixed).infer_objects().astype(results).join(frame[mixed])[names]
