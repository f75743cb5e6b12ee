"""One PTX instruction as C++, with the names of ptx.h.

Each rule names the modifiers that it understands. Any other, like any other opcode, is refused.
"""

import re

from .faults import NotEmulatedError

_TYPE = re.compile(r"[busf](8|16|32|64)|pred")
_SPECIAL = {"tid": "threadIdx", "ntid": "blockDim", "ctaid": "blockIdx", "nctaid": "gridDim"}
_SPACES = "global shared local const param"
_CACHING = "nc ca cg cs cv lu wb wt volatile relaxed acquire release cta gpu sys"
_ROUNDING = "rn rz rm rp"
_RULES = {}


class Instruction:
    def __init__(self, opcode, operands):
        self.name, *parts = opcode.split(".")
        self.types = [part for part in parts if _TYPE.fullmatch(part)]
        self.modifiers = [part for part in parts if not _TYPE.fullmatch(part)]
        self.operands = [x.strip() for x in re.findall(r"\{.*?\}|\(.*?\)|[^,\s][^,]*", operands)]

    @property
    def type(self):
        return self.types[-1]

    @property
    def bits(self):
        return int(self.type[1:])

    @property
    def is_float(self):
        return self.type[0] == "f"

    @property
    def unsigned(self):
        return self.type if self.type == "pred" else f"u{self.bits}"

    def __contains__(self, modifier):
        return modifier in self.modifiers

    def which(self, choices):
        """Return the first of these modifiers that the instruction has, or None."""
        return next((each for each in self.modifiers if each in choices.split()), None)

    def read(self, position, kind=None):
        kind = kind or self.type
        value = typed(register(self.operands[position]), kind)
        return f"flushed({value})" if kind == "f32" and "ftz" in self else value

    def sources(self, kind=None):
        return [self.read(position, kind) for position in range(1, len(self.operands))]

    def write(self, value, kind=None):
        kind = kind or self.type
        if kind == "f32" and "ftz" in self:
            value = f"flushed({value})"
        if "sat" in self:
            if kind[0] != "f":
                raise NotEmulatedError("saturation of integers")
            value = f"__builtin_fmin(__builtin_fmax({value}, 0), 1)"
        return assigned(self.operands[0], value, kind)


def identifier(name):
    return "p_" + name.replace("%", "r_").replace("$", "S")


def register(operand):
    """Return the operand's bits as a u64. A variable stands for its address."""
    if found := re.fullmatch(r"%(\w+)\.([xyz])", operand):
        if found[1] not in _SPECIAL:
            raise NotEmulatedError(f"the register {operand}")
        return f"u64({_SPECIAL[found[1]]}.{found[2]})"
    if re.fullmatch(r"0[dfDF][0-9A-Fa-f]{8,16}", operand):
        return f"0x{operand[2:]}ull"
    if re.fullmatch(r"-?\d\w*", operand):
        return f"{int(operand.rstrip('U'), 0) % 2**64}ull"
    if operand.startswith("!"):
        return f"!{register(operand[1:])}"
    if "+" in operand:
        return "({} + {})".format(*(register(part.strip()) for part in operand.split("+")))
    return {"%laneid": "u64(lane())", "WARP_SZ": "32ull"}.get(operand) or identifier(operand)


def c_type(kind):
    return "bool" if kind == "pred" else kind.replace("b", "u")


def typed(bits, kind):
    return f"AS_{kind}({bits})" if kind[0] == "f" else f"{c_type(kind)}({bits})"


def assigned(operand, value, kind):
    if operand == "_":
        return ""
    bits = f"OF_{kind}({value})" if kind[0] == "f" else f"{c_type(kind)}({value})"
    return f"{register(operand)} = {bits};"


def parts_of(operand):
    return [part.strip() for part in operand.strip("{}()").split(",") if part.strip()]


def rule(names, modifiers=""):
    def add(function):
        _RULES.update(dict.fromkeys(names.split(), (function, set(modifiers.split()))))
        return function

    return add


def translated(opcode, operands):
    op = Instruction(opcode, operands)
    function, known = _RULES.get(op.name, (None, set()))
    if function is None or not known.issuperset(op.modifiers):
        raise NotEmulatedError(f"the instruction {opcode}")
    return function(op)


# Control


@rule("ret", "uni")
def _return(op):
    return "return;"


@rule("trap")
def _trap(op):
    return 'shim::abandon("a trap");'


@rule("bra", "uni")
def _branch(op):
    return f"goto {identifier(op.operands[0])};"


@rule("call", "uni")
def _call(op):
    (name,) = (operand for operand in op.operands if operand[0] != "(")
    if name == "__assertfail":
        return 'shim::abandon("a failed assertion");'
    blocks = [part for operand in op.operands if operand[0] == "(" for part in parts_of(operand)]
    return f"{identifier(name)}({', '.join(['counts', *map(identifier, blocks)])});"


@rule("membar fence", "cta gl gpu sys sc acq_rel")
def _fence(op):
    return ""  # one thread runs at a time


@rule("bar barrier", "sync warp aligned")
def _barrier(op):
    if "warp" in op:
        return f"shim::sync_warp({op.read(0, 'u32')});"
    if op.operands != ["0"]:
        raise NotEmulatedError("a named barrier")
    return "shim::sync_block();"


@rule("shfl", "sync up down bfly idx")
def _shuffle(op):
    target, _, flag = op.operands[0].partition("|")
    call = f"shuffle(shuffle_{op.which('up down bfly idx')}, {', '.join(op.sources())}, in_range)"
    flagged = assigned(flag.strip() or "_", "in_range", "pred")
    return f"u64 in_range; {assigned(target.strip(), call, 'u32')} {flagged}"


@rule("vote", "sync ballot any all")
def _vote(op):
    vote, mask = op.read(1, "pred"), op.read(2, "u32")
    return op.write(f"!ballot(!{vote}, {mask})" if "all" in op else f"ballot({vote}, {mask})")


# Memory


def _pointer(op, operand, count, counter):
    """Return a declaration of `at`, the checked address of `count` values, and its counting."""
    address, size = register(operand.strip("[] ")), count * op.bits // 8
    module = f"{address}, {size}, &module, sizeof module"
    address = {
        "global": f"(++counts.{counter}, in_global({module}))",
        "shared": f"in_shared({address}, {size})",
        None: f"in_any({module}, counts.{counter})",
    }.get(op.which(_SPACES), address)
    return f"auto* at = reinterpret_cast<{c_type(op.type)}*>({address});"


@rule("ld", f"{_SPACES} {_CACHING} v2 v4")
def _load(op):
    targets = parts_of(op.operands[0])
    loads = (assigned(target, f"at[{i}]", op.type) for i, target in enumerate(targets))
    return _pointer(op, op.operands[1], len(targets), "loads") + "".join(loads)


@rule("st", f"{_SPACES} {_CACHING} v2 v4")
def _store(op):
    values = parts_of(op.operands[1])
    stores = (f"at[{i}] = {typed(register(value), op.type)};" for i, value in enumerate(values))
    return _pointer(op, op.operands[0], len(values), "stores") + "".join(stores)


@rule("atom red", f"{_SPACES} {_CACHING} add and or xor min max exch cas")
def _atomic(op):
    if op.name == "red":
        op.operands.insert(0, "_")
    x = op.read(2)
    new = {
        "add": f"flushed(flushed(old) + flushed({x}))" if op.type == "f32" else f"old + {x}",
        "and": f"old & {x}",
        "or": f"old | {x}",
        "xor": f"old ^ {x}",
        "min": f"old < {x} ? old : {x}",
        "max": f"old > {x} ? old : {x}",
        "exch": x,
        "cas": f"old == {x} ? {op.read(-1)} : old",
    }[op.which("add and or xor min max exch cas")]
    change = f"const auto old = *at; *at = {new};"
    return _pointer(op, op.operands[1], 1, "loads") + change + op.write("old")


@rule("cvta", f"to {_SPACES}")
def _convert_address(op):
    shift = f"{'-' if 'to' in op else '+'} u64(shared_memory)" if "shared" in op else ""
    return op.write(f"{op.read(1)} {shift}")


@rule("mov")
def _move(op):
    target, source = op.operands
    if "{" not in target + source:
        return assigned(target, register(source), op.unsigned)
    pieces = parts_of(target if "{" in target else source)
    size = op.bits // len(pieces)
    if "{" in target:
        cut = (assigned(x, f"whole >> {size * i}", f"u{size}") for i, x in enumerate(pieces))
        return f"const u64 whole = {register(source)};" + "".join(cut)
    joined = (f"u64(u{size}({register(x)})) << {size * i}" for i, x in enumerate(pieces))
    return op.write(" | ".join(joined))


# Arithmetic


def _builtin(op, name, *arguments):
    return f"__builtin_{name}{'f' * (op.type == 'f32')}({', '.join(arguments)})"


def _fused(op, a, b, c):
    mode = op.which(_ROUNDING) or "rn"
    return _builtin(op, "fma", a, b, c) if mode == "rn" else f"rounded_fma({a}, {b}, {c}, {mode})"


def _with_carry(op, a, sign, b):
    """Return a sum or difference that may take the carry of the last one, and may leave its own."""
    taken = f" {sign} carry" if op.name.endswith("c") else ""
    left = f"carry = sum >> {op.bits} & 1;" if "cc" in op else ""
    return f"const u128 sum = u128({a}) {sign} {b}{taken}; {left}" + op.write("sum")


@rule("add sub addc subc", f"{_ROUNDING} ftz sat cc")
def _add(op):
    a, b = op.sources(None if op.is_float else op.unsigned)
    if "cc" in op or op.name.endswith("c"):
        return _with_carry(op, a, "+" if op.name.startswith("add") else "-", b)
    b = f"-{b}" if op.name == "sub" else b
    directed = op.which("rz rm rp")
    return op.write(_fused(op, a, f"{op.type}(1)", b) if directed else f"{a} + {b}")


@rule("mul mad madc fma", f"lo hi wide {_ROUNDING} ftz sat cc")
def _multiply(op):
    if op.is_float:
        a, b, *c = op.sources()
        if c or op.which("rz rm rp"):
            return op.write(_fused(op, a, b, *c or [f"{op.type}(-0.0)"]))
        return op.write(f"{a} * {b}")
    double = f"{op.type[0]}{2 * op.bits}"
    kind = double if "wide" in op else op.type
    wide = "u64" if "lo" in op else double
    product = f"{wide}({op.read(1)}) * {wide}({op.read(2)})"
    product = f"u64({product} >> {op.bits})" if "hi" in op else f"u64({product})"
    if "cc" in op or op.name == "madc":
        return _with_carry(op, f"{op.unsigned}({product})", "+", op.read(3, op.unsigned))
    return op.write(product + (f" + {op.read(3, kind)}" if op.name == "mad" else ""), kind)


@rule("div rem", "rn approx full ftz")
def _divide(op):
    a, b = op.sources()
    if op.is_float:
        return op.write(f"{a} / {b}")
    # A GPU does not trap on these two cases, as the host would.
    sign, by_minus_one = ("/", f"-u64({a})") if op.name == "div" else ("%", "0")
    minus_one = f"{b} == -1 ? {by_minus_one} : " if op.type[0] == "s" else ""
    return op.write(f"{b} == 0 ? ~0ull : {minus_one}u64({a} {sign} {b})")


@rule("rcp sqrt rsqrt ex2 lg2 sin cos tanh", "rn approx ftz")
def _function(op):
    """An approximate instruction is given the host's result, which is within its stated error."""
    name = {"rsqrt": "sqrt", "ex2": "exp2", "lg2": "log2"}.get(op.name, op.name)
    value = op.read(1) if name == "rcp" else _builtin(op, name, op.read(1))
    value = f"1 / {value}" if op.name in ("rcp", "rsqrt") else value
    if op.type == "f64" and "ftz" in op:  # these give only the upper half of a double
        return op.write(f"OF_f64({value}) >> 32 << 32", "u64")
    return op.write(value)


@rule("neg", "ftz")
def _negate(op):
    return op.write(f"-{op.read(1, None if op.is_float else op.unsigned)}")


@rule("abs", "ftz")
def _absolute(op):
    x = op.read(1)
    return op.write(_builtin(op, "fabs", x) if op.is_float else f"{x} < 0 ? -u64({x}) : {x}")


@rule("copysign")
def _copy_sign(op):
    return op.write(_builtin(op, "copysign", op.read(2), op.read(1)))


@rule("min max", "ftz")
def _extreme(op):
    a, b = op.sources()
    if op.is_float:
        return op.write(_builtin(op, f"f{op.name}", a, b))
    return op.write(f"{a} {'<' if op.name == 'min' else '>'} {b} ? {a} : {b}")


@rule("cvt", f"{_ROUNDING} rni rzi rmi rpi ftz sat")
def _convert(op):
    target, source = op.types
    x = op.read(1)
    if whole := op.which("rni rzi rmi rpi"):
        name = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}[whole]
        x = f"__builtin_{name}({x})"
        if target[0] != "f":
            x = f"saturated({x}, {int(target[0] == 's')}, {target[1:]}, {source[1:]})"
    elif mode := op.which("rz rm rp"):
        if target != "f32" or source in ("s64", "u64"):
            raise NotEmulatedError(f"a directed rounding of {source} to {target}")
        x = f"narrowed({x}, {mode})"
    return op.write(f"{c_type(target)}({x})", target)


# Comparisons and bits

_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}


@rule("setp", " ".join([*_RELATIONS, *(f"{name}u" for name in _RELATIONS), "nan num ftz"]))
def _compare(op):
    (a, b), name = op.sources(), op.modifiers[0]
    unordered = f"__builtin_isunordered({a}, {b})"
    if name in ("nan", "num"):
        return op.write("!" * (name == "num") + unordered, "pred")
    test = f"{a} {_RELATIONS[name[:2]]} {b}"
    if op.is_float:
        test = f"{unordered} || {test}" if name.endswith("u") else f"!{unordered} && {test}"
    return op.write(test, "pred")


@rule("selp")
def _select(op):
    a, b = (op.read(position, op.unsigned) for position in (1, 2))
    return op.write(f"{op.read(3, 'pred')} ? {a} : {b}", op.unsigned)


@rule("and or xor")
def _logic(op):
    return op.write(f" {_LOGIC[op.name]} ".join(op.sources()))


@rule("not")
def _not(op):
    return op.write(f"{'!' if op.type == 'pred' else '~'}{op.read(1)}")


@rule("shl shr")
def _shift(op):
    x, by = op.read(1), op.read(2, "u32")
    beyond = f"{x} >> {op.bits - 1}" if op.type[0] == "s" else "0"
    return op.write(f"{by} < {op.bits} ? {x} {'<<' if op.name == 'shl' else '>>'} {by} : {beyond}")


@rule("shf", "l r wrap clamp")
def _funnel_shift(op):
    low, high, by = op.sources()
    by = f"({by} & 31)" if "wrap" in op else f"({by} < 32 ? {by} : 32)"
    both = f"(u64({high}) << 32 | {low})"
    return op.write(f"{both} << {by} >> 32" if "l" in op else f"{both} >> {by}")


@rule("popc")
def _count_ones(op):
    return op.write(f"__builtin_popcountll({op.read(1)})", "u32")


@rule("clz")
def _leading_zeros(op):
    x = op.read(1)
    return op.write(f"{x} ? __builtin_clzll({x}) - {64 - op.bits} : {op.bits}", "u32")


@rule("bfind", "shiftamt")
def _find_bit(op):
    if op.type[0] == "s":
        raise NotEmulatedError("bfind of a signed integer")
    x, top = op.read(1), f"(63 - __builtin_clzll({op.read(1)}))"
    return op.write(f"{x} ? {f'{op.bits - 1} - ' * ('shiftamt' in op)}{top} : -1", "u32")


@rule("brev")
def _reverse(op):
    return op.write(f"reversed_bits({op.read(1)}, {op.bits})")


@rule("bfe")
def _extract(op):
    signed = int(op.type[0] == "s")
    return op.write(f"extracted_bits({', '.join(op.sources())}, {op.bits}, {signed})")


@rule("bfi")
def _insert(op):
    return op.write(f"inserted_bits({', '.join(op.sources())}, {op.bits})")


@rule("prmt")
def _permute(op):
    return op.write(f"permuted_bytes({', '.join(op.sources())})")
