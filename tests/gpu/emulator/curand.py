"""cuRAND, and the wheel's precompiled `Generator`, by NumPy: the same laws, but other numbers."""

import functools
from ctypes import c_double, c_float

import numpy as np

from . import device
from .faults import NotEmulatedError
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


def install_generator():
    """Its kernels are machine code, whose launches would fail here without a word."""
    import cupy
    from cupy.random import _generator_api

    @functools.cache
    def twin(bit_generator):
        return np.random.default_rng(bit_generator._seed_seq)

    def drawing(name):
        def draw(self, *arguments, **keywords):
            return cupy.asarray(getattr(twin(self.bit_generator), name)(*arguments, **keywords))

        return draw

    def raw_bits(*_):
        raise NotEmulatedError("a bit generator's raw output")

    _generator_api.random_raw = raw_bits
    for name in dir(_generator_api.Generator):
        if not name.startswith("_"):
            setattr(_generator_api.Generator, name, drawing(name))
