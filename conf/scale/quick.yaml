# @package _global_
# A few minutes at most.
scale: quick
