"""What the stand-in for CuPy and the emulated device both use.

building.py    compiling for the host, with a cache
scheduler.cpp  running a grid of CUDA threads on one host thread
products.py    cuSPARSE's descriptors and its product with a dense block
"""
