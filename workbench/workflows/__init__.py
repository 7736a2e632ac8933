"""What a user starts: run a study, find a sample size, import replicates, merge or redraw results."""
