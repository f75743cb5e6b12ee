"""The choice among a call's methods. Nothing here knows of any particular method.

method  what a method must offer: a quote of its cost, an exploration, and the answer
decide  the pure function that chooses from the quotes, and its few thresholds
plan    the loop that explores as `decide` says, and then asks the chosen method for the answer
switch  the private switch with which tests and benchmarks force or forbid a method
"""
