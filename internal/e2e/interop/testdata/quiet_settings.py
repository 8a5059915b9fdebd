"""Stands as airflow_local_settings.py. Airflow 3.0 ignores logging_level here, and draws a traceback for each refusal, slowly."""

import logging

import structlog

structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
