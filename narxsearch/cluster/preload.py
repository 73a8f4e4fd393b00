"""Imported by a worker process as it starts, before Tune has a trial for it."""

import gc

from narxsearch.cluster.warming import import_quickly

import_quickly("narxsearch.cluster.tuning")
gc.freeze()
