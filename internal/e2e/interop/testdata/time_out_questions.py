"""Runs the scheduler's sweep of questions that nobody answered in time."""

import logging
from types import SimpleNamespace

from airflow.jobs.scheduler_job_runner import SchedulerJobRunner

SchedulerJobRunner.check_awaiting_input_timeouts(SimpleNamespace(log=logging.getLogger()))
