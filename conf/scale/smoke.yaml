# @package _global_
# Seconds: enough to show that everything runs.
scale: smoke
replicates: 3
