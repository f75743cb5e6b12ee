"""C functions that hand their calls to Python, in a library of their own.

One C signature serves for all: a stub passes on 24 integer arguments and 2 floating-point ones, of
which the Python function reads its own.
"""

import ctypes
import inspect

from ..common.building import build

_WORDS = 24
_PARAMETERS = ", ".join(f"long a{i}" for i in range(_WORDS))
_SOURCE = f"""extern "C" {{
int Py_IsInitialized();
void* Py_BuildValue(const char*, ...);
int PyGILState_Ensure();
void PyGILState_Release(int);
void* PyObject_CallFunction(void*, const char*, ...);
long PyLong_AsLong(void*);
void Py_DecRef(void*);
void* handler;

// If Python raises, this returns `failed` and leaves the exception set, as Cython's functions do.
static long forward(const char* name, const long* words, bool gives_object, long failed) {{
    if (!Py_IsInitialized()) return gives_object ? long(Py_BuildValue("")) : 0;  // on exit
    const int state = PyGILState_Ensure();
    void* result = PyObject_CallFunction(handler, "sl", name, words);
    const long value = !result ? failed : gives_object ? long(result) : PyLong_AsLong(result);
    if (!gives_object) Py_DecRef(result);
    PyGILState_Release(state);
    return value;
}}

#define BITS(x) __builtin_bit_cast(long, x)
#define STUB(symbol, name, gives_object, failed) \\
long symbol({_PARAMETERS}, double x, double y) {{ \\
    const long words[] = {{{_PARAMETERS.replace("long ", "")}, BITS(x), BITS(y)}}; \\
    return forward(name, words, gives_object, failed); }}
"""
_C_TYPES = {int: ctypes.c_int32, object: ctypes.py_object, inspect.Parameter.empty: ctypes.c_int64}
_kept = []


def library(soname, stubs, handler):
    """Return a loaded library of stubs: (its symbol, the name for `handler`, and their C result).

    `handler(name, words)` is given the address of the arguments.
    """
    lines = [
        f'STUB({symbol}, "{name}", {int(obj)}, {failed})' for symbol, name, obj, failed in stubs
    ]
    flags = ["-O0", "-shared", "-Wl,-Bsymbolic", f"-Wl,-soname,{soname}", "-Wl,--default-symver"]
    loaded = ctypes.CDLL(str(build("\n".join([_SOURCE, *lines, "}"]), ".so", flags)))
    ctypes.c_void_p.in_dll(loaded, "handler").value = id(handler)
    _kept.append(handler)
    return loaded


def reader(function, skip=0):
    """Return what reads a function's arguments from the words of a call.

    A parameter annotated `int` has 32 bits, one annotated `object` is Python's, and one without an
    annotation has 64 bits. Those annotated with a floating-point type of ctypes must come last.
    """
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    kinds = [each.annotation for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    kinds = [_C_TYPES.get(kind, kind) for kind in kinds]
    reals = sum(kind in (ctypes.c_float, ctypes.c_double) for kind in kinds)
    places = [*range(len(kinds) - reals), *range(_WORDS, _WORDS + reals)]
    fields = list(zip(kinds, places, strict=True))
    return lambda words: [kind.from_address(words + 8 * place).value for kind, place in fields]
