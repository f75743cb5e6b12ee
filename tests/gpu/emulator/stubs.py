"""C functions that hand their calls to Python, in a library of their own.

Every argument of the functions that are imitated is an integer or an address, so one C signature
serves for all: a stub passes on 24 machine words, of which the Python function reads its own.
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

#define STUB(symbol, name, gives_object, failed) long symbol({_PARAMETERS}) {{ \\
    const long words[] = {{{_PARAMETERS.replace("long ", "")}}}; \\
    return forward(name, words, gives_object, failed); }}
"""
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

    A parameter annotated `int` has 32 bits, one annotated `object` is Python's, and others have 64.
    """
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    kinds = [each.annotation for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    block = ctypes.c_int64 * len(kinds)

    def converted(word, kind):
        if kind is object:
            return ctypes.cast(word, ctypes.py_object).value
        return ctypes.c_int32(word).value if kind is int else word

    return lambda words: list(map(converted, block.from_address(words), kinds))
