"""The statistics: from samples to an interval, and the loop that draws them until it is narrow.

settings   the keywords that every estimator takes
sampler    what a method gives the sampling loop
tasks      the evaluation of a range of probes, in this process or on a cluster
tally      the running moments of the samples
ratios     the interval for a ratio of two sums
intervals  the confidence interval, and the stopping rule
run        the sampling loop, and the Estimate that it ends with
progress   the forecast of a call's work, which `bar` draws and a long call warns of
pace       the seconds that a product takes
outlook    the probes that an interval says are still to come
remedies   the keywords that would shorten a long call
"""
