"""Plan, run, store, summarise and compare a simulation study."""
