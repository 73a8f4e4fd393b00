"""Imported first by an embedded Ray's worker processes, to make their other imports a fifth quicker."""

import gc

gc.disable()  # `Worker` turns it on again.
