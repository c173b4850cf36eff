"""The field method: runs on one lattice after another, each refined until its biases are small."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from polaron_jax.methods.field import refinement
from polaron_jax.methods.field.given import Given, Sizes
from polaron_jax.methods.field.lattices import Lattices, Size
from polaron_jax.methods.field.readout import Sample, judge, named
from polaron_jax.methods.field.sampler import MOST_STRETCHES, Projection, choose_field, nanoseconds
from polaron_jax.methods.field.slopes import slopes_of
from polaron_jax.methods.field.tables import Tables
from polaron_jax.methods.finding import Finding, blank_verdict
from polaron_jax.methods.problem import Problem
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import sample
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.session import Interrupted, Session
from polaron_jax.runtime.stopping import Goal
from polaron_jax.xla.host import on_host

_CORE_SECONDS = 30  # of a default run
_TRIAL_SHARE = 6  # of its samples, for the first and smallest lattice


class _Run(NamedTuple):
    size: Size
    tables: Tables
    sample: Sample
    outcome: Outcome


def answer(problem: Problem, session: Session, budget: Budget) -> Finding:
    """An infinite model takes two lattices or more, since their difference shows what size does."""
    plan = Given(problem) if problem.request.staged else Lattices.checked(problem, session)
    smaller: _Run | None = None
    for shape in plan.shapes:
        is_trial, below = len(plan.shapes) > 1 and not smaller, smaller and smaller.sample
        size: Size | None = plan.first_size(shape, smaller and smaller.size)
        while size:
            run = _run(problem, session, budget, plan, size, below, is_trial)
            if is_fixed := problem.request.staged or run.outcome.interrupted:
                break
            size = refinement.finer(problem, size, run.sample, below, is_trial)
        if run.outcome.interrupted and is_trial:
            raise Interrupted
        if not is_trial and (is_fixed or not refinement.is_too_small(problem, run.sample, below)):
            break
        smaller = run

    verdict = on_host(judge, blank_verdict(problem), problem, run.sample, below)
    slopes = partial(slopes_of, problem, plan, run.size, run.outcome.samples)
    sizes = Sizes({x.size: x.tables for x in (smaller, run) if x})
    return Finding("field", verdict, run.outcome, slopes, run.sample.frame.bound, sizes)


def _run(
    problem: Problem,
    session: Session,
    budget: Budget,
    plan: Lattices | Given,
    size: Size,
    smaller: Sample | None,
    is_trial: bool,
) -> _Run:
    request, (tables, frame) = problem.request, plan.prepared(size)
    start = Projection(tables, np.int32(size.stretches))
    sampler = choose_field(size.shape, start, request.batch)
    most = sampler.widening * int(1e9 * _CORE_SECONDS / nanoseconds(size.shape, plan.like(size)))
    stage = f"field{named(size.shape)}-{size.stretches}-{size.halvings}"
    if is_trial:  # noted, so that a run with a larger budget resumes from the same choices
        most = session.recall(stage, min(most, budget.samples or most) // _TRIAL_SHARE + 1)
        session.note(stage, most)
        budget = Budget()
    session.enter(stage)
    report = Partial(refinement.report, problem, frame, smaller, is_trial, bool(budget.rel_error))
    number = math.prod(size.shape) * 2 * MOST_STRETCHES + size.stretches  # for its random numbers
    task = request.bare_task(Purpose.FIELD, number, start)
    label = f"field on {named(size.shape)} cells, {problem.where}"
    outcome = sample(sampler, task, session, label, budget, Goal(most, report, may_be_futile=True))
    return _Run(size, tables, Sample.of(frame, outcome), outcome)
