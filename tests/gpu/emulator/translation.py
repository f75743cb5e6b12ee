"""A kernel of a PTX module as C++: its variables, the functions that it calls, and its entry.

A register is a local u64. A variable in memory is a constant that holds its address, which for
shared memory is an offset. PTX's blocks and labels become those of C++.
"""

import re
from typing import NamedTuple

from .faults import NotEmulatedError
from .instructions import c_type, identifier, register, translated

_HEADING = re.compile(
    r"\.(?:entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?[^{;]*([{;])"
)
_VARIABLE = re.compile(
    r"\.(global|const|shared|local|param)\s+(?:\.align\s+(\d+)\s+)?\.(\w+)\s+"
    r"(?:\.ptr[\w. ]*\s)?([\w$]+)(?:\[(\d*)\])?(?:\s*=\s*(.*))?",
    re.DOTALL,
)
_STATEMENT = re.compile(r"\s*(?:([{}])|([\w$]+):(?!:)|([^;]+);)")
_INSTRUCTION = re.compile(r"(?:@(!?[%\w]+)\s+)?([\w.:]+)\s*(.*)", re.DOTALL)


class Variable(NamedTuple):
    space: str
    alignment: int
    kind: str
    name: str
    count: int  # 0 for shared memory whose size the launch gives
    values: str | None

    @classmethod
    def parse(cls, text):
        if not (found := _VARIABLE.fullmatch(text.strip())):
            raise NotEmulatedError(f"the declaration {text.strip()}")
        space, alignment, kind, name, count, values = found.groups()
        count = 1 if count is None else int(count or 0)
        return cls(space, int(alignment or int(kind[1:]) // 8), kind, name, count, values)

    @property
    def size(self):
        return self.count * int(self.kind[1:]) // 8

    def storage(self):
        values = (register(value.strip()) for value in (self.values or "").strip("{}").split(","))
        initial = f" = {{{', '.join(values)}}}" if self.values else ""
        element = f"u{self.kind[1:]}" if self.values else c_type(self.kind)
        array = f"{identifier(self.name)}_bytes[{self.count}]"
        return f"alignas({self.alignment}) {element} {array}{initial};"

    def address(self, owner=""):
        name = identifier(self.name)
        return f"const u64 {name} = u64({owner}{name}_bytes);"


class Kernel(NamedTuple):
    code: str  # defines `void run(void** arguments)`
    shared_bytes: int  # without those that the launch adds


class Module:
    def __init__(self, ptx):
        rest = re.sub(r"//.*|\.(version|target|address_size) .*", "", ptx).rstrip("\0")
        self.functions, outside = {}, ""
        while heading := _HEADING.search(rest):
            result, name, parameters, opening = heading.groups("")
            outside, rest = outside + rest[: heading.start()], rest[heading.end() :]
            if opening == "{":
                end = _end_of_block(rest)
                declared = [text for text in (result, *parameters.split(",")) if text.strip()]
                self.functions[name] = list(map(Variable.parse, declared)), rest[:end]
                rest = rest[end + 1 :]
        outside = re.sub(r"\.(visible|weak|extern)\b", "", outside + rest)
        self.variables = [Variable.parse(text) for text in outside.split(";") if text.strip()]

    def kernel(self, name):
        names = self._reached(name)
        text = "".join(self.functions[each][1] for each in names)
        words = set(re.findall(r"[\w$]+", text))
        used = [variable for variable in self.variables if variable.name in words]
        inner = map(Variable.parse, re.findall(r"(?m)^\s*(\.shared[^;]*);", text))
        shared = [variable for variable in (*used, *inner) if variable.space == "shared"]
        statics = [variable for variable in used if variable.space != "shared"]
        lines = ['#include "ptx.h"', "namespace {"]
        lines.append(f"struct {{ {' '.join(map(Variable.storage, statics))} }} module;")
        lines += [variable.address("module.") for variable in statics]
        end = 0
        for variable in sorted(shared, key=lambda each: not each.count):
            end += -end % variable.alignment
            lines.append(f"constexpr u64 {identifier(variable.name)} = {end};")
            end += variable.size
        lines += [f"{self._signature(each)};" for each in names]
        lines += [f"{self._signature(each)} {_block(self.functions[each][1])}" for each in names]
        return Kernel("\n".join([*lines, "}", self._entry(name)]), end)

    def _reached(self, name):
        names = [name]
        for each in names:
            calls = re.findall(r"\bcall[.\w]*\s+(?:\(.*?\),\s*)?([\w$]+)", self.functions[each][1])
            for called in dict.fromkeys(calls):
                if called not in self.functions and called != "__assertfail":
                    raise NotEmulatedError(f"the external function {called}")
                names += [called] * (called in self.functions and called not in names)
        return names

    def _signature(self, name):
        parameters = (f"u64 {identifier(each.name)}" for each in self.functions[name][0])
        return f"void {identifier(name)}({', '.join(['Counts& counts', *parameters])})"

    def _entry(self, name):
        """As the driver does, this copies as many bytes of each argument as the kernel declares."""
        parameters = self.functions[name][0]
        copies = (
            f"{each.storage()} {each.address()} "
            f"__builtin_memcpy((void*){identifier(each.name)}, arguments[{i}], {each.size});"
            for i, each in enumerate(parameters)
        )
        call = ", ".join(["counts", *(identifier(each.name) for each in parameters)])
        return (
            f'extern "C" void run(void** arguments) {{ Counts counts{{}}; {" ".join(copies)}\n'
            f"begin_thread(); {identifier(name)}({call}); end_thread(counts); }}"
        )


def _end_of_block(text):
    depth = 1
    for brace in re.finditer(r"[{}]", text):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.start()
    raise NotEmulatedError("a block without an end")


def _block(body):
    statements = (found.groups() for found in _STATEMENT.finditer(body + "}"))
    return f"{{ bool carry; {_scope(statements)} }}"


def _scope(statements):
    """Translate up to the brace that closes this block. Its declarations go to its top."""
    declarations, code, labels = [], [], []
    for brace, label, statement in statements:
        if brace == "}":
            break
        if brace:
            code.append(_scope(statements))
        elif label:
            labels.append(f"__label__ {identifier(label)};")
            code.append(f"{identifier(label)}:;")
        elif statement.startswith("."):
            declarations.append(_declaration(statement))
        else:
            guard, opcode, operands = _INSTRUCTION.fullmatch(statement).groups()
            action = f"{{ {translated(opcode, ' '.join(operands.split()))} }}"
            code.append(f"if ({register(guard)}) {action}" if guard else action)
    return "\n".join(["{", *labels, *declarations, *code, "}"])


def _declaration(statement):
    if found := re.fullmatch(
        r"\.reg\s*\.(?:pred|[busf](?:8|16|32|64))\s+(.*)", statement, re.DOTALL
    ):
        names = []
        for name, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", found[1]):
            names += [f"{name}{i}" for i in range(int(count))] if count else [name]
        return f"u64 {', '.join(map(identifier, names))};"
    if statement.startswith((".pragma", ".shared")):
        return ""
    variable = Variable.parse(statement)
    return variable.storage() + variable.address()
