"""The compiler: it decomposes nothing, and has every operation come to the backend whole.

The engine has no other way to hand a backend an `Interferometer` or a `Catstate`, or to say where a
program begins and ends. So each operation is replaced by a copy whose class has the same name and
another `apply`.
"""

import functools
from collections.abc import Sequence
from typing import Any, SupportsIndex

from strawberryfields import Program
from strawberryfields.compilers import Compiler
from strawberryfields.ops import Measurement, Operation, _Delete
from strawberryfields.program_utils import Command, RegRef
from strawberryfields.tdm import TDMProgram

NAME = "additive"


class AdditiveCompiler(Compiler):
    short_name = NAME
    interactive = True
    primitives: frozenset[str] = frozenset()
    decompositions: dict[str, object] = {}  # noqa: RUF012

    def decompose(self, seq: Sequence[Command]) -> list[Command]:
        """Hide the circuit from the connectivity warning, which builds a graph of all gates."""
        self._held = seq
        return []

    def compile(self, seq: Sequence[Command], registers: Sequence[RegRef]) -> Sequence[Command]:
        return self._held

    def update_params(self, program: Program, device: object) -> None:
        is_rolled = isinstance(program, TDMProgram) and not program.is_unrolled
        wrap = _template if is_rolled else _direct
        program.circuit = [Command(wrap(c.op, program), c.reg) for c in program.circuit]
        if isinstance(program, TDMProgram):
            rolled = program.rolled_circuit
            program.rolled_circuit = [Command(_template(c.op, program), c.reg) for c in rolled]


class _Direct:
    """Mixed into an operation's class. Copies and pickles are plain operations again."""

    __slots__ = ()
    _plain: type
    _program: Program

    def apply(self, reg: Sequence[RegRef], backend: Any, **kwargs: object) -> Any:
        if backend.short_name != NAME:
            return super().apply(reg, backend, **kwargs)  # type: ignore[misc]
        circuit = self._program.circuit
        first, last = self is circuit[0].op, self is circuit[-1].op
        shots = kwargs.get("shots", 1)
        return backend.run_command(self, reg, shots, first, last, self._is_in_mid_circuit)

    def _is_in_mid_circuit(self) -> bool:
        """Whether anything follows but measurements that depend on no outcome, and deletions."""
        for command in reversed(self._program.circuit):
            if command.op is self:
                break
            if command.op.measurement_deps or not isinstance(command.op, Measurement | _Delete):
                return True
        return False

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        attributes = {name: value for name, value in vars(self).items() if name != "_program"}
        return object.__new__, (self._plain,), attributes


@functools.cache
def _direct_class(kind: type) -> Any:
    if issubclass(kind, _Direct):
        kind = kind._plain
    return type(kind.__name__, (_Direct, kind), {"_plain": kind})


def _direct(op: Operation, program: Program) -> Operation:
    twin = object.__new__(_direct_class(type(op)))  # type: ignore[arg-type]
    vars(twin).update(vars(op), _program=program)
    return twin


def _template(op: Operation, program: Program) -> Operation:
    """Unrolling calls an operation's class with each time bin's parameters and nothing else."""

    def initialise(self: Operation, *values: object) -> None:
        vars(self).update(vars(op), p=list(values), _program=program)

    kind = _direct_class(type(op))  # type: ignore[arg-type]
    return type(kind.__name__, (kind,), {"__init__": initialise})(*op.p)
