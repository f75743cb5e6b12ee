"""The statistics: from samples to an interval, and the loop that draws them until it is narrow.

settings   the keywords that every estimator takes
sampler    what a method gives the sampling loop
tasks      the evaluation of a range of probes, in this process or on a cluster
tally      the running moments of the samples
intervals  the confidence interval, and the stopping rule
run        the sampling loop, and the Estimate that it ends with
progress   the progress bar
"""
