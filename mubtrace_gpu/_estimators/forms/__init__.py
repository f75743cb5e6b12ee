"""Many quadratic forms of a pseudo-inverse at once: resistances, closeness, and L⁺'s diagonal.

question  what is asked, and how its entries follow from the forms
sampler   vectors of covariance L⁺, the squares that they give, and solves for single forms
tally     the squares so far, their χ² intervals, and the number of probes to stop at
method    the sampling method, with its pilot and its quotes

The exact methods are in direct/forms.py, and the mathematics in _linalg/forms.py.
"""
