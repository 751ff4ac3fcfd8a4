import pytest
import torch

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.answer.assessment import Assessment
from sparring.answer.measurement import measure
from sparring.pipeline.problems import real_problem
from tests.replicas.systems import box, uniform


def test_a_model_that_sees_little_noise_does_not_narrow_students_interval():
    x = uniform(1, 30, 1).float()
    archive, design = Archive(x, torch.cat([x, 100 * x], 2).double()), torch.tensor([[0.5]])
    for wait in (49.0, 50.0, 51.0):
        loss, internals = torch.tensor([0.5]), torch.tensor([[wait]])
        query = Query(design, purpose="estimate")
        archive.add(QueryResult(query, loss, loss[None], internals, internals[:, :0]))
    problem = real_problem(*box(1, internals={"wait": {}}))
    _, wait = measure(Assessment(problem, archive), design[0])
    assert wait.interval == pytest.approx((50 - 2.484, 50 + 2.484), abs=0.01)  # 4.303 / √3
