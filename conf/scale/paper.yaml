# @package _global_
# The published grid and number of replicates.
scale: paper
