"""The generator of cuRAND, by NumPy's. Its numbers have the same law, but are not the same."""

from ctypes import c_double, c_float

import numpy as np

from . import device
from .libraries import create, destroy, objects, routine

routine("curandDestroyGenerator")(destroy)


@routine("curandCreateGenerator")
def _create_generator(address):
    create(address, np.random.default_rng(0))


@routine("curandSetPseudoRandomGeneratorSeed")
def _seed(generator, seed):
    objects[generator] = np.random.default_rng(seed % 2**64)


@routine("curandSetStream", "curandSetGeneratorOffset")
def _ignore(generator):
    pass


@routine("curandGenerate")
def _bits(generator, address, count):
    device.array(address, count, np.uint32)[:] = objects[generator].integers(2**32, size=count)


@routine("curandGenerateUniform")
def _uniform(generator, address, count, *, dtype=np.float32):
    device.array(address, count, dtype)[:] = 1 - objects[generator].random(count, dtype)


@routine("curandGenerateUniformDouble")
def _uniform_double(generator, address, count):
    _uniform(generator, address, count, dtype=np.float64)


@routine("curandGenerateNormal")
def _normal(generator, address, count, mean: c_float, deviation: c_float, *, dtype=np.float32):
    device.array(address, count, dtype)[:] = objects[generator].normal(mean, deviation, count)


@routine("curandGenerateNormalDouble")
def _normal_double(generator, address, count, mean: c_double, deviation: c_double):
    _normal(generator, address, count, mean, deviation, dtype=np.float64)
