"""The statistics: from samples to an interval, and the loop that draws them until it is narrow."""
