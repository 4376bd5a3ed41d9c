"""What a method is, and the checks by which it declines a query."""

from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, TypeVar

from additive_core.options import Options
from additive_core.routes import Declined, Offer, Route, Stage
from qiskit_additive.model.circuit import ROTATION
from qiskit_additive.queries import CircuitExpectation, QubitExpectation, ReducedExpectation

# With the quick turns before it, a refusal then comes within about five seconds.
PATIENCE_SECONDS = 2.0

Asked = TypeVar("Asked", CircuitExpectation, ReducedExpectation)


class Method(Route[Asked]):
    """One way to an expectation value, and to its gradient if it has a `pullback`.

    Attributes:
        needs: Checks of a query, each of which raises `Declined` if the method cannot serve it.
    """

    needs: ClassVar[Sequence[Callable[..., None]]] = ()

    def offers(self, query: Asked, options: Options) -> Iterable[Offer]:
        is_rival = isinstance(query, CircuitExpectation) and self.stage is Stage.EXACT
        if is_rival and options.method == "sample":
            raise Declined("It does not sample.")
        for check in self.needs:
            check(query)
        return self.pullback(query, options) if query.free else self.values(query, options)

    def values(self, query: Asked, options: Options) -> Iterable[Offer]:
        """The ways in which it could find the value, without the work."""
        raise Declined("It gives only gradients.")

    def pullback(self, query: Asked, options: Options) -> Iterable[Offer]:
        """The same for the gradient. Each ends in `query.by_parameters`."""
        raise Declined("It gives no gradient.")


def no_noise(query: QubitExpectation) -> None:
    """For a method that holds a state vector."""
    if (query.operations.channels != ROTATION).any():
        raise Declined("The circuit has noise or detectors, so its state is not a vector.")


def one_sum(query: ReducedExpectation) -> None:
    """For a method that holds each Pauli string of the observable."""
    if not query.part.is_sum:
        raise Declined("The product has too many Pauli strings to expand.", over_budget=True)


def no_sections(query: ReducedExpectation) -> None:
    """For a method that also gets each section of a wide sum, so that the whole is not reduced."""
    if query.part.sections or query.part.products:
        raise Declined("The observable is cheaper in sections than as one sum.")


def patience(options: Options) -> float:
    """The counted time that a method may take before it has to predict whether it will succeed."""
    return max(PATIENCE_SECONDS, (options.max_seconds or 0.0) / 20)


def too_slow(seconds: float) -> Declined:
    """The reason of a trial that has used up its turn."""
    return Declined(f"It takes more than {seconds:.2g} s of one core.", over_budget=True)
