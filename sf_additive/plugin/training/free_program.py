"""A program with free parameters: its circuit, and the way from those to its gates' arguments.

It is run once on the backend, which leaves the parameters in the circuit.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn, cast

import mpmath
import numpy as np
import strawberryfields as sf
import sympy
from strawberryfields import ops
from strawberryfields.parameters import FreeParameter
from strawberryfields.program_utils import Command, RegRef
from strawberryfields.tdm import TDMProgram

from additive_core.checks import finite_array, real_number, wrong_type
from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.gates import FreeGate, Kind
from sf_additive.model.network.network import ParameterPoint
from sf_additive.model.noise import NoiseModel, faults, value_at
from sf_additive.plugin.running.backend import AdditiveBackend
from sf_additive.plugin.state import AdditiveState
from sf_additive.plugin.translation import operations, parameters
from sf_additive.plugin.translation.operations import TRANSLATIONS
from sf_additive.plugin.translation.parameters import Call
from sf_additive.queries.light import Light

# `{name or parameter: value}`, or the values in the order of the names.
Values = Mapping[Any, float] | Sequence[float] | np.ndarray

# With these alone, an expression is smooth wherever it is finite.
_SMOOTH = sympy.Add, sympy.Mul, sympy.sin, sympy.cos, sympy.exp, sympy.sinh, sympy.cosh, sympy.tanh
# A relative step far below the spacing of doubles, and far above the precision of an expression.
_STEP = 2.0**-120
_PRECISION = 1e-70
# The expression of each free argument, with whether it is an angle.
_Found = list[tuple[sympy.Expr, bool]]
# The kind of each operation, the places of its arguments, and which of those places hold angles.
_KINDS: dict[type, tuple[Kind, tuple[int, ...], tuple[int, ...]]] = {
    ops.Rgate: (Kind.PHASE, (0,), (0,)),
    ops.LossChannel: (Kind.LOSS, (0,), ()),
    ops.BSgate: (Kind.BEAMSPLITTER, (0, 1), (0, 1)),
    ops.MZgate: (Kind.MACH_ZEHNDER, (0, 1), (0, 1)),
    ops.sMZgate: (Kind.SYMMETRIC_MACH_ZEHNDER, (0, 1), (0, 1)),
    ops.ThermalLossChannel: (Kind.THERMAL_LOSS, (0, 1), ()),
    ops.Thermal: (Kind.THERMAL, (0,), ()),
    **dict.fromkeys((ops.Dgate, ops.Coherent), (Kind.DISPLACEMENT, (0, 1), (1,))),
    **dict.fromkeys((ops.Xgate, ops.Zgate), (Kind.DISPLACEMENT, (0,), ())),
    **dict.fromkeys((ops.Sgate, ops.Squeezed), (Kind.SQUEEZER, (0, 1), (1,))),
    ops.S2gate: (Kind.TWO_MODE_SQUEEZER, (0, 1), (1,)),
    ops.MSgate: (Kind.MEASURED_SQUEEZER, (0, 1, 2, 3), (1,)),
    ops.Pgate: (Kind.SHEAR, (0,), ()),
    ops.CXgate: (Kind.CONTROLLED_X, (0,), ()),
    ops.CZgate: (Kind.CONTROLLED_Z, (0,), ()),
    ops.Kgate: (Kind.KERR, (0,), (0,)),
    ops.CKgate: (Kind.CROSS_KERR, (0,), (0,)),
    ops.Vgate: (Kind.CUBIC, (0,), ()),
    ops.Catstate: (Kind.CAT, (0, 2), ()),
    ops.GKP: (Kind.GKP, (0, 1, 2), ()),
    ops.Fock: (Kind.FOCK, (0,), ()),
}


def vector_of(given: Values, names: Sequence[str], label: str = "x") -> np.ndarray:
    """The values of some parameters in the order of their `names`, from what a user gives."""
    if isinstance(given, Mapping):
        named = {getattr(key, "name", key): value for key, value in given.items()}
        for name in named.keys() - set(names):
            raise ValueError(f"The program has no free parameter {name!r} for {label} to give.")
        for name in set(names) - named.keys():
            raise ValueError(f"No value is given in {label} for the free parameter {name!r}.")
        return np.array([real_number(named[name], f"Parameter {name}") for name in names])
    vector = np.atleast_1d(finite_array(given, label, real=True))
    if vector.shape != (len(names),):
        raise ValueError(
            f"{label} must hold one number for each of its {len(names)} free parameters, and has "
            f"the shape {vector.shape}."
        )
    return vector


class Expressions:
    """The expression of each argument, with whether it is an angle.

    Expressions of one form, such as w·x for any two parameters, are compiled together.
    """

    def __init__(
        self, names: Sequence[str], expressions: Sequence[tuple[sympy.Expr, bool]]
    ) -> None:
        self.names, self._count = tuple(names), len(expressions)
        position = {name: i for i, name in enumerate(names)}
        plain: list[tuple[int, int]] = []
        self._compound: list[tuple[int, sympy.Expr, list[int], bool]] = []
        for slot, (expression, is_angle) in enumerate(expressions):
            is_plain = isinstance(expression, FreeParameter)
            symbols = [expression] if is_plain else sorted(expression.free_symbols, key=str)
            for symbol in symbols:
                if not isinstance(symbol, FreeParameter) or symbol.name not in position:
                    raise UnsupportedError(
                        f"{symbol} is not a free parameter of this program. Make it with "
                        "prog.params; a measured parameter has no derivative."
                    )
            used = [position[symbol.name] for symbol in symbols]
            if is_plain:
                plain.append((slot, used[0]))
            else:
                form = expression.xreplace(dict(zip(symbols, _blanks(len(used)), strict=True)))
                self._compound.append((slot, form, used, is_angle))
        more = [(slot, source) for slot, _, used, _ in self._compound for source in used]
        self._slots, self._sources = np.array(plain + more, np.intp).reshape(-1, 2).T.copy()
        self._plain = len(plain)

    def arguments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of each expression, and its round-off. An angle first loses its whole turns."""
        values, drift = np.zeros((2, self._count))
        values[self._slots[: self._plain]] = x[self._sources[: self._plain]]
        for slot, form, used, is_angle in self._compound:
            if (value := _real_value(form, x[used].tolist())) is None:
                self._refuse("finite real value", form, used, x)
            values[slot], drift[slot] = parameters.rounded(value, parameters.TURN * is_angle)
        return values, drift

    def point(self, x: np.ndarray) -> ParameterPoint:
        """The arguments, with their derivatives by the parameters."""
        (values, drift), slopes = self.arguments(x), np.ones(self._slots.size)
        slopes[self._plain :] = [
            self._slope(form, used, x, i)
            for _, form, used, _ in self._compound
            for i in range(len(used))
        ]
        return ParameterPoint(x.size, values, drift, self._slots, self._sources, slopes)

    def _slope(self, form: sympy.Expr, used: list[int], x: np.ndarray, index: int) -> float:
        """On a kink, a jump or a branch cut, a tiny step to one side belies the formula."""
        at, (derivative, moved) = x[used].tolist(), _derivative(form, len(used), index)
        if (slope := _real_value(derivative, at)) is None:
            self._refuse("derivative", form, used, x)
        for step in () if moved is None else (_STEP, -_STEP):
            step *= abs(at[index]) or 1.0
            here, there = _real_value(form, at) or 0.0, _real_value(moved, [*at, step])
            allowed = 1e-17 * (1 + abs(slope)) * abs(step) + _PRECISION * abs(here)
            if there is None or abs(there - here - slope * step) > allowed:
                self._refuse("derivative", form, used, x)
        return float(slope)

    def _refuse(self, missing: str, form: sympy.Expr, used: list[int], x: np.ndarray) -> NoReturn:
        names = [sympy.Symbol(self.names[i]) for i in used]
        shown = form.xreplace(dict(zip(_blanks(len(used)), names, strict=True)))
        where = ", ".join(f"{self.names[i]}={x[i]:g}" for i in used)
        raise ValueError(f"The expression {shown} has no {missing} at {where}.")


def _real_value(form: sympy.Expr, values: Sequence[float]) -> mpmath.mpf | None:
    """Its value, or None if that is not finite and real."""
    try:
        value = parameters.precisely(form, _blanks(len(values)), values)
        number = complex(value)
    except (ArithmeticError, NameError, NotImplementedError, TypeError, ValueError):
        return None
    is_real = math.isfinite(number.real) and abs(number.imag) <= 1e-15 * abs(number.real)
    return value.real if is_real else None


@functools.cache
def _blanks(count: int) -> tuple[sympy.Symbol, ...]:
    return tuple(sympy.Symbol(f"blank_{i}", real=True) for i in range(count))


@functools.lru_cache(maxsize=4096)
def _derivative(form: sympy.Expr, count: int, index: int) -> tuple[sympy.Expr, sympy.Expr | None]:
    """That by one blank. Unless the form is smooth, also the form with one more added to that."""
    if form.has(sympy.Piecewise, sympy.sign, sympy.Heaviside):
        raise UnsupportedError("An expression with a jump or a case distinction has no derivative.")
    blank, step = _blanks(count)[index], _blanks(count + 1)[-1]
    is_smooth = all(
        node.is_Atom or isinstance(node, _SMOOTH) or (node.is_Pow and node.exp.is_Integer)
        for node in sympy.preorder_traversal(form)
    )
    return form.diff(blank), None if is_smooth else form.xreplace({blank: blank + step})


class _Free(ops.Gate):
    """An operation with parameters, as the backend is given it."""

    def __init__(self, gate: FreeGate) -> None:
        super().__init__([0.0])
        self.gate = gate


TRANSLATIONS[_Free] = lambda call: [dataclasses.replace(call.op.gate, modes=call.modes)]


def run_free(
    prog: sf.Program, noise: NoiseModel | None = None, cutoff: int | None = None
) -> tuple[AdditiveState, Expressions]:
    """The state that a program leaves, and the way from its parameters to the free arguments.

    Later changes to the program do not reach either.
    """
    if not isinstance(prog, sf.Program):
        raise wrong_type(prog, "prog", "a Strawberry Fields Program")
    if isinstance(prog, TDMProgram):
        raise UnsupportedError("Write a TDMProgram as a plain Program to give it parameters.")
    backend = AdditiveBackend(noise_model=noise, cutoff_dim=cutoff, seed=0)
    backend.begin_circuit(prog.init_num_subsystems)
    found: _Found = []
    is_thermalized = noise is not None and "thermalization" in faults(noise)
    # In heralded Gaussian light a weak S2gate stays whole, for a relative error. Samplers need its
    # two squeezers.
    others = ops.Fock | ops.Catstate | ops.GKP | ops.Ket | ops.DensityMatrix | ops.Bosonic
    splits_pairs = is_thermalized or any(isinstance(each.op, others) for each in prog.circuit)
    splits_pairs |= not any(isinstance(each.op, ops.Measurement) for each in prog.circuit)
    backend.run_commands(list(_commands(prog.circuit, found, splits_pairs)))
    state = backend.state()
    if is_thermalized:
        state._output = _thermalized(state._output, found)
    return state, Expressions(list(prog.free_params), found)


def _thermalized(light: Light, found: _Found) -> Light:
    """The light with gates in place of its `thermalization`, whose noise moves with a free r."""
    noisy, steps = light.detected, list[gates.Gate]()
    for place, gate in enumerate(light.circuit.gates):
        steps.append(gate)
        mode = gates.modes_of(gate)[0]
        if place in noisy.squeezed_inputs and (
            share := value_at(noisy.noise, "thermalization", noisy.registers[mode])
        ):
            photons = share * sympy.sinh(_squeezing_of(gate, found)) ** 2
            steps.append(gates.Loss(mode, 1 - share, float(photons) if photons.is_number else 0.0))
            if not photons.is_number:
                steps.append(_free_gate(ops.Thermal(photons), found, (mode,)))
    rest = dataclasses.replace(noisy, noise=dataclasses.replace(noisy.noise, thermalization=0.0))
    return dataclasses.replace(light, circuit=Circuit(light.circuit.modes, steps), noise=rest)


def _squeezing_of(gate: gates.Gate, found: _Found) -> sympy.Expr | float:
    if not isinstance(gate, FreeGate):
        return abs(cast(gates.Squeeze, gate).zeta)
    if gate.kind is not Kind.SQUEEZER:
        raise UnsupportedError(
            f"Under thermalization a free {gate.label} cannot act on the vacuum. Use Sgate there."
        )
    return gate.fixed[0] if gate.slots[0] < 0 else found[gate.slots[0]][0]


def _commands(commands: Sequence[Command], found: _Found, splits_pairs: bool) -> Iterator[Command]:
    """The commands for the backend. Each expression is noted in `found`."""
    for command in commands:
        op, registers = command.op, [RegRef(register.ind) for register in command.reg]
        _check_draws_nothing(op)
        if not _holds_symbols(op.p):
            yield Command(op, registers)
            continue
        operations.check_is_known(op)
        if splits_pairs and isinstance(op, ops.S2gate):
            yield from _commands(operations.decomposition(op, registers) or (), found, splits_pairs)
        elif (parts := _parts(op, registers)) is not None:
            yield from _commands(parts, found, splits_pairs)
        else:
            yield from [Command(ops.Vacuum(), registers)] * isinstance(op, ops.Preparation)
            yield Command(_Free(_free_gate(op, found)), registers)


def _check_draws_nothing(op: ops.Operation) -> None:
    if isinstance(op, ops.Measurement):
        counts = isinstance(op, ops.MeasureFock | ops.MeasureThreshold)
        if not counts or op.select is None or None in op.select:
            raise UnsupportedError(
                f"The state after {type(op).__name__} is not a function of the parameters with a "
                "proven derivative. Remove it, or post-select counts with select=."
            )
    if isinstance(op, ops.MSgate) and not op.p[4]:
        raise UnsupportedError(
            "MSgate(avg=False) draws an outcome, so the state after it is not a function of the "
            "parameters. Give it avg=True."
        )


def _parts(op: ops.Operation, registers: Sequence[RegRef]) -> list[Command] | None:
    """An operation as simpler ones; None if it has a `Kind`, or is known to have none."""
    if isinstance(op, ops.DisplacedSqueezed):
        parts = ops.Squeezed(*op.p[2:]), ops.Dgate(*op.p[:2])
        return [Command(part, registers) for part in parts]
    if isinstance(op, ops.Catstate) and op.p[1] != 0:
        return [Command(_with(op, {1: 0}), registers), Command(ops.Rgate(op.p[1]), registers)]
    return None if isinstance(op, tuple(TRANSLATIONS)) else operations.decomposition(op, registers)


def _free_gate(op: ops.Operation, found: _Found, modes: tuple[int, ...] = ()) -> FreeGate:
    name, given = type(op).__name__, _places(op)
    known = (_KINDS[each] for each in type(op).__mro__ if each in _KINDS)
    kind, places, angles = next(known, (Kind.FOCK, (), ()))
    for place, value in enumerate(given):
        if _holds_symbols(value) and not (place in places and isinstance(value, sympy.Expr)):
            raise UnsupportedError(
                f"Argument {place} of {name} cannot hold a parameter. Only a real number of a gate "
                "or of a one-mode state can be free: build a matrix or a state from gates."
            )
    slots, fixed = [-1] * len(places), [0.0] * len(places)
    for i, place in enumerate(places):
        if _holds_symbols(given[place]):
            slots[i] = len(found)
            found.append((given[place], place in angles))
        else:
            period, label = parameters.TURN * (place in angles), f"Argument {place} of {name}"
            fixed[i] = parameters.periodic(given[place], {}, label, period)[0]
    # The last argument of these kinds holds their units.
    if isinstance(op, ops.Xgate | ops.Zgate):
        fixed += [math.pi / 2 * isinstance(op, ops.Zgate), 1 / math.sqrt(2 * sf.hbar)]
    elif kind in (Kind.DISPLACEMENT, Kind.CUBIC):
        fixed.append(math.sqrt(sf.hbar / 2) if kind is Kind.CUBIC else 1.0)
    slots += [-1] * (len(fixed) - len(slots))
    plain, inverted = _with(op, dict.fromkeys(places, 0.0)), bool(getattr(op, "dagger", False))
    plain.dagger = False
    action = functools.partial(_translated, plain, places)
    return FreeGate(modes, kind, tuple(slots), tuple(fixed), inverted, name, action)


def _translated(
    op: ops.Operation, places: Sequence[int], values: Sequence[float], modes: tuple[int, ...]
) -> list[gates.Gate]:
    """The gates of an operation at these values, whatever `sf.hbar` has become."""
    if isinstance(op, ops.Dgate | ops.Coherent | ops.Xgate | ops.Zgate):
        op = ops.Dgate(values[0] * values[2], values[1])
    elif isinstance(op, ops.Vgate):
        op = ops.Vgate(values[0] * (values[1] / math.sqrt(sf.hbar / 2)))
    else:
        op = _with(op, dict(zip(places, values, strict=True)))
    return operations.translate(Call(op, modes, {}))


def _holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return any(map(_holds_symbols, value if np.iterable(value) else np.ravel(value)))
    return isinstance(value, sympy.Basic) and bool(value.free_symbols)


def _places(op: ops.Operation) -> list[Any]:
    """Its parameters, of which the two angles of `GKP` count as one each."""
    if not isinstance(op, ops.GKP):
        return list(op.p)
    if len(op.p[0]) != 2:
        raise ValueError("state of GKP must be two angles, [theta, phi].")
    return [*op.p[0], *op.p[1:]]


def _with(op: ops.Operation, values: dict[int, float]) -> ops.Operation:
    """A copy with these values in their places."""
    places = [values.get(place, value) for place, value in enumerate(_places(op))]
    op = copy.copy(op)
    op.p = [places[:2], *places[2:]] if isinstance(op, ops.GKP) else places
    return op
