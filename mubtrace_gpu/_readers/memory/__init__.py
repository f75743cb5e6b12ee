"""Inputs that are in memory already: pairs, arrays, data frames and other libraries' graphs."""
