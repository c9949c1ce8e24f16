"""The modules that local workers need, imported once in the process that they are forked from."""

import gc
from importlib import import_module

gc.disable()  # Imports make no garbage, and looking for it takes a fifth of their time.
for name in (
    "dkernel.workflows.backtest.command",
    "dkernel.workflows.ingest.ahead",
    "dkernel.forecasting.kinds.auto.kind",
    "holidays.countries",
):
    import_module(name)
gc.freeze()  # A collection in a worker would copy every page that it visits.
gc.enable()
