"""Record arithmetic, branches and loops as the text of one LLVM function.

The function takes a table of addresses. The first is that of its constants, the second that of
its scratch memory, and `Builder.argument` names the others. Numbers that may change between runs
go into the constants, so that the text, and with it the compiled code, stays the same.
"""

import contextlib
import itertools
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

WIDTH = 16
# Loops up to this length are written out, so that their arrays can live in registers.
UNROLLED = 6
BYTES = {"double": 8, "float": 4, "i64": 8, "i32": 4}
_REAL = ("double", "float")
_SUFFIX = {"double": "f64", "float": "f32"}
_ORDERS = {"lt": "olt slt", "le": "ole sle", "gt": "ogt sgt", "ge": "oge sge", "eq": "oeq eq"}
_ORDERS["ne"] = "une ne"


def _arithmetic(real: str, whole: str, *, swapped: bool = False) -> Any:
    def method(self: "Lane", other: Any) -> "Lane":
        if not isinstance(other, Lane | int | float):
            return NotImplemented
        a, b = self.builder.alike(*((other, self) if swapped else (self, other)))
        name = f"{real} contract" if a.kind in _REAL else whole
        return a.derived(f"{name} {a}, {b.name}")

    return method


def _comparison(order: str) -> Any:
    def method(self: "Lane", other: Any) -> "Lane":
        if not isinstance(other, Lane | int | float):
            return NotImplemented
        a, b = self.builder.alike(self, other)
        real, whole = _ORDERS[order].split()
        name = f"fcmp {real}" if a.kind in _REAL else f"icmp {whole}"
        return a.derived(f"{name} {a}, {b.name}", "i1")

    return method


class Lane:
    """A value of the recorded code: one number for each lane, or one for all if not `wide`."""

    __array_ufunc__ = None

    def __init__(self, builder: "Builder", name: str, kind: str, wide: bool) -> None:
        self.builder, self.name, self.kind, self.wide = builder, name, kind, wide

    def __str__(self) -> str:
        return f"{type_of(self.kind, self.wide)} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a lane has no value yet: use Builder.branch or Builder.where")

    def derived(self, instruction: str, kind: str | None = None) -> "Lane":
        return self.builder.value(instruction, kind or self.kind, self.wide)

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", swapped=True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swapped=True)
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and", "or", "xor"))
    __rand__, __ror__ = __and__, __or__
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__, __gt__, __ge__ = (_comparison(order) for order in ("lt", "le", "gt", "ge"))
    __eq__, __ne__ = _comparison("eq"), _comparison("ne")  # type: ignore[assignment]

    def __neg__(self) -> "Lane":
        return self.derived(f"fneg {self}") if self.kind in _REAL else 0 - self

    def __invert__(self) -> "Lane":
        return self ^ 1

    def __abs__(self) -> "Lane":
        return self.builder.intrinsic("fabs", self)

    def to(self, kind: str) -> "Lane":
        """The same number as another kind. Whole numbers count as signed, truths as 0 or 1."""
        if kind == self.kind:
            return self
        wider = BYTES[kind] > BYTES.get(self.kind, 0)
        if self.kind in _REAL:
            name = "fptosi" if kind not in _REAL else "fpext" if wider else "fptrunc"
        elif kind in _REAL:
            name = "uitofp" if self.kind == "i1" else "sitofp"
        else:
            name = "zext" if self.kind == "i1" else "sext" if wider else "trunc"
        return self.cast(name, kind)

    def cast(self, name: str, kind: str) -> "Lane":
        return self.derived(f"{name} {self} to {type_of(kind, self.wide)}", kind)

    def widened(self) -> "Lane":
        if self.wide:
            return self
        b, wide = self.builder, type_of(self.kind, True)
        first = b.value(f"insertelement {wide} poison, {self}, i32 0", self.kind, True)
        return first.derived(
            f"shufflevector {first}, {wide} poison, <{WIDTH} x i32> zeroinitializer"
        )


def type_of(kind: str, wide: bool) -> str:
    return f"<{WIDTH} x {kind}>" if wide else kind


class Memory:
    """An array of the recorded code, whose entries are `wide` or single numbers."""

    def __init__(self, builder: "Builder", address: str, kind: str, wide: bool) -> None:
        self.builder, self.address, self.kind, self.wide = builder, address, kind, wide
        self._type = type_of(kind, wide)

    def _at(self, index: Any) -> str:
        b = self.builder
        offset = b.lane(index, "i64")
        return str(b.value(f"getelementptr {self._type}, ptr {self.address}, {offset}", "ptr"))

    def __getitem__(self, index: Any) -> Lane:
        if isinstance(index, Lane) and index.wide:
            return self.builder.gather(self, index)
        load = f"load {self._type}, {self._at(index)}, align {BYTES[self.kind]}"
        return self.builder.value(load, self.kind, self.wide)

    def __setitem__(self, index: Any, value: Any) -> None:
        value = self.builder.lane(value, self.kind).to(self.kind)
        value = value.widened() if self.wide else value
        self.builder.line(f"store {value}, {self._at(index)}, align {BYTES[self.kind]}")

    def singly(self) -> "Memory":
        """The same bytes, with entry i's lane k at i WIDTH + k."""
        return Memory(self.builder, self.address, self.kind, False)

    def in_lanes(self) -> "Memory":
        """The same bytes, with `WIDTH` neighbours as one entry."""
        return Memory(self.builder, self.address, self.kind, True)


class Builder:
    def __init__(self) -> None:
        self._head: list[str] = []
        self._lines: list[str] = []
        self._declarations: set[str] = set()
        self._serial = itertools.count()
        self._constants: list[np.ndarray] = []
        self._stored = 0
        self._shared: dict[int, tuple[np.ndarray, Memory]] = {}
        self.arguments: list[str] = []
        self.scratch_bytes = 0
        # Changes with each basic block, so that callers know how far a value may be reused.
        self.block = "start"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def value(self, instruction: str, kind: str, wide: bool = False) -> Lane:
        name = f"%v{next(self._serial)}"
        self._lines.append(f"{name} = {instruction}")
        return Lane(self, name, kind, wide)

    def lane(self, value: Any, kind: str = "double") -> Lane:
        """`value` itself, or a Python number as a literal of `kind`."""
        if isinstance(value, Lane):
            return value
        if kind not in _REAL:
            return Lane(self, str(int(value)), kind, False)
        with np.errstate(over="ignore"):
            number = float(np.float32(value)) if kind == "float" else value
        return Lane(self, "0x" + struct.pack(">d", number).hex(), kind, False)

    def alike(self, *values: Any) -> list[Lane]:
        """The values with one kind and one width."""
        kinds = [value.kind for value in values if isinstance(value, Lane)] or ["double"]
        kind = "double" if "double" in kinds else kinds[0]
        lanes = [self.lane(value, kind).to(kind) for value in values]
        return [each.widened() for each in lanes] if any(e.wide for e in lanes) else lanes

    def where(self, condition: Lane, a: Any, b: Any) -> Lane:
        a, b = self.alike(a, b)
        if condition.wide:
            a, b = a.widened(), b.widened()
        return a.derived(f"select {condition}, {a}, {b}")

    def call(self, name: str, kind: str, wide: bool, *args: Lane) -> Lane:
        types = ", ".join(type_of(arg.kind, arg.wide) for arg in args)
        self._declarations.add(f"declare {type_of(kind, wide)} @{name}({types})")
        listed = ", ".join(map(str, args))
        return self.value(f"call {type_of(kind, wide)} @{name}({listed})", kind, wide)

    def intrinsic(self, name: str, *args: Any) -> Lane:
        lanes = self.alike(*args)
        kind, wide = lanes[0].kind, lanes[0].wide
        return self.call(f"llvm.{name}.{f'v{WIDTH}' * wide}{_SUFFIX[kind]}", kind, wide, *lanes)

    def gather(self, memory: Memory, index: Lane) -> Lane:
        """Each lane's own entry of an array of single numbers."""
        result = self.lane(0, memory.kind).widened()
        for k in range(WIDTH):
            entry = memory[self.value(f"extractelement {index}, i32 {k}", index.kind)]
            result = result.derived(f"insertelement {result}, {entry}, i32 {k}")
        return result

    def bits(self, mask: Lane) -> Lane:
        """A truth for each lane, as the bits of one whole number."""
        return self.value(f"bitcast {mask.widened()} to i{WIDTH}", f"i{WIDTH}").cast("zext", "i64")

    def any(self, mask: Lane) -> Lane:
        return self.bits(mask) != 0 if mask.wide else mask

    def _entry(self, instruction: str) -> str:
        name = f"%p{next(self._serial)}"
        self._head.append(f"{name} = {instruction}")
        return name

    def argument(self, name: str, kind: str) -> Memory:
        """The array that the caller passes as `name`."""
        if name not in self.arguments:
            self.arguments.append(name)
        slot = self._entry(f"getelementptr ptr, ptr %table, i64 {2 + self.arguments.index(name)}")
        return Memory(self, self._entry(f"load ptr, ptr {slot}"), kind, False)

    def array(self, size: int = 1, kind: str = "double", *, wide: bool = True) -> Memory:
        """Memory with no value yet. A short array costs nothing if it is indexed by literals."""
        if size <= UNROLLED:
            address = self._entry(f"alloca [{max(size, 1)} x {type_of(kind, wide)}], align 64")
        else:
            address = self._entry(f"getelementptr i8, ptr %scratch, i64 {self.scratch_bytes}")
            # The extra line keeps arrays of equal length from competing for the same cache sets.
            self.scratch_bytes += -(-size * BYTES[kind] * (WIDTH if wide else 1) // 64) * 64 + 64
        return Memory(self, address, kind, wide)

    def constants(self, values: Any, kind: str = "double") -> Memory:
        """An array of numbers that are data, and so no part of the compiled code."""
        array = np.ascontiguousarray(values, np.float64 if kind == "double" else np.int64).ravel()
        address = self._entry(f"getelementptr double, ptr %constants, i64 {self._stored}")
        self._constants.append(array.view(np.float64))
        self._stored += len(array)
        return Memory(self, address, kind, False)

    def shared(self, array: np.ndarray) -> Memory:
        """Like `constants`, but the same array is stored only once, however often it is read."""
        if id(array) not in self._shared:
            kind = "double" if array.dtype.kind == "f" else "i64"
            # Holding the array keeps its id from being used again.
            self._shared[id(array)] = array, self.constants(array, kind)
        return self._shared[id(array)][1]

    def _begin(self, label: str) -> None:
        self.line(f"{label}:")
        self.block = label

    @contextlib.contextmanager
    def branch(self, condition: Lane) -> Iterator[None]:
        """Code that runs if `condition` holds in any lane. It speaks only through memory."""
        inside, after = (f"b{next(self._serial)}" for _ in range(2))
        self.line(f"br {self.any(condition)}, label %{inside}, label %{after}")
        self._begin(inside)
        yield
        self.line(f"br label %{after}")
        self._begin(after)

    @contextlib.contextmanager
    def repeat(self) -> Iterator[Any]:
        """An endless loop. It yields a function that leaves the loop if its argument holds."""
        top, after = (f"b{next(self._serial)}" for _ in range(2))

        def leave(condition: Lane) -> None:
            stay = f"b{next(self._serial)}"
            self.line(f"br {condition}, label %{after}, label %{stay}")
            self._begin(stay)

        self.line(f"br label %{top}")
        self._begin(top)
        yield leave
        self.line(f"br label %{top}")
        self._begin(after)

    def range(self, start: Any, stop: Any, *, unrolled: int = UNROLLED) -> Iterator[Any]:
        """Loop over whole numbers: Python's own if they are few, or else one recorded counter."""
        if isinstance(start, int) and isinstance(stop, int) and stop - start <= unrolled:
            yield from range(start, stop)
            return
        counter = self.array(1, "i64", wide=False)
        counter[0] = start
        with self.repeat() as leave:
            index = counter[0]
            leave(index >= stop)
            yield index
            counter[0] = index + 1

    def lanes_where(self, mask: Lane) -> Iterator[Lane]:
        """Loop over the numbers of the lanes in which `mask` holds."""
        left = self.array(1, "i64", wide=False)
        left[0] = self.bits(mask)
        with self.repeat() as leave:
            bits = left[0]
            leave(bits == 0)
            left[0] = bits & (bits - 1)
            yield self.call("llvm.cttz.i64", "i64", False, bits, self.lane(1, "i1"))

    def text(self) -> str:
        head = [*self._head, "br label %start", "start:"]
        return "\n".join(
            [
                *sorted(self._declarations),
                "define internal void @body(ptr noalias %table, ptr noalias %constants, "
                "ptr noalias %scratch) #0 {",
                *head,
                *self._lines,
                "ret void\n}",
                "define void @run(ptr %table) #0 {",
                "%constants = load ptr, ptr %table",
                "%second = getelementptr ptr, ptr %table, i64 1",
                "%scratch = load ptr, ptr %second",
                "call void @body(ptr %table, ptr %constants, ptr %scratch)",
                "ret void\n}",
                'attributes #0 = { nounwind "prefer-vector-width"="512" }',
            ]
        )

    def data(self) -> np.ndarray:
        return np.concatenate([*self._constants, [0.0]])
