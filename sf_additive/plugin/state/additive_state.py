"""The state that the backend returns: all its queries together, and what it says of itself."""

import dataclasses
import functools
import importlib.metadata
import inspect
import pickle
import typing
from collections.abc import Callable, Mapping
from typing import Self, cast

from additive_core.plans import Known
from additive_core.results import NO_ERROR, ArrayEstimate, Estimate, RealEstimate, exact
from additive_core.routes import Explanation
from sf_additive.planning import planner
from sf_additive.planning.equality import are_equal
from sf_additive.planning.peaks import explain_search
from sf_additive.plugin.state.base import Result
from sf_additive.plugin.state.expectations import Expectations
from sf_additive.plugin.state.representations import Representations
from sf_additive.queries.program import MeanAndVariance, ProgramQuery

_MAIN_OPTIONS = ("cutoff", "epsilon", "delta", "method", "seed", "max_seconds")


class AdditiveState(Expectations, Representations):
    """The state after a run. It never changes, and threads may share it.

    A mode is a position in the state or a `RegRef`. Arrays hold the true entries below their
    cutoff, and are not renormalised. The options of a query, such as `epsilon`, win over those of
    the run.

    A state pickles for worker processes that have the same version of this package. That is not a
    stored format: to keep work, store the program and the results.

    Raises:
        TypeError: From any query, if an argument has the wrong type or an option is unknown.
        ValueError: From any query, if a mode is out of range or named twice.
        UnsupportedError: From any query that lies outside the theory.
        BudgetExceededError: From any query whose error bar cannot be met within the budget.

    Examples:
        The examples of the queries ask these two states.

        >>> import numpy as np
        >>> import sf_additive
        >>> import strawberryfields as sf
        >>> from strawberryfields import ops
        >>> prog = sf.Program(2)
        >>> with prog.context as q:
        ...     _ = ops.Fock(1) | q[0]
        ...     _ = ops.BSgate(np.pi / 6) | q
        >>> state = sf.Engine("additive").run(prog).state  # √¾ |1, 0⟩ + ½ |0, 1⟩
        >>> source = sf.Program(2)
        >>> with source.context as q:
        ...     _ = ops.Coherent(0.5) | q[0]
        ...     _ = ops.Squeezed(np.log(2)) | q[1]
        >>> gaussian = sf.Engine("additive").run(source).state
        >>> state
        <AdditiveState: num_modes=2, pure=True, hbar=2>
    """

    def __new__(cls, *args: object, **keywords: object) -> Self:
        if not (args or keywords):  # Only the pickles that name no version come this way.
            raise _not_a_stored_format("an earlier version")
        return super().__new__(cls)  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...], dict[str, object]]:
        return _blank_state, (_version(), type(self)), dict(vars(self))

    def __repr__(self) -> str:
        fields = f"num_modes={self.num_modes}, pure={self.is_pure}, hbar={self.hbar:g}"
        return f"<AdditiveState: {fields}>"

    __str__ = __repr__

    def __eq__(self, other: object) -> bool:
        """Whether the two are the same state, to within `EQ_TOLERANCE`. It is never sampled."""
        if not isinstance(other, AdditiveState):
            return NotImplemented
        cutoff = max(self._cutoff, other._cutoff)
        return are_equal(self._output, other._output, self.EQ_TOLERANCE, cutoff, self._options)

    def __hash__(self) -> int:
        return hash(self.num_modes)

    @property
    def cutoff_dim(self) -> int:
        """The default size of returned arrays."""
        return self._cutoff

    @property
    def data(self) -> ArrayEstimate:
        """The ket if the state is pure, else the density matrix."""
        return self.dm() if (ket := self.ket()) is None else ket

    def explain(self, query: str, /, *args: object, **keywords: object) -> Explanation:
        """How a query would be answered, without running it.

        A query of several steps, such as a ratio, shows the tree of its plan. Where that rests on
        the chance of a herald or of an outcome, and that is quick to find, it is worked out.

        Args:
            query: The name of a method that takes options.
            *args: Its arguments.
            **keywords: Its keywords and options.

        Returns:
            Each route's cost or its reason to decline, and the one chosen. It prints as a table.

        Raises:
            ValueError: If `query` names no such method.

        Examples:
            >>> state.explain("marginal_prob", {0: 2}).chosen
            'conservation'
        """
        if query not in QUERIES:
            raise ValueError(f"query must be one of {', '.join(QUERIES)}; not {query!r}.")
        # Planning splits the seed, which would move a user's `Generator` on.
        seeded = self._with({"seed": keywords.pop("seed", None)})
        twin = object.__new__(_Explaining)
        twin.__dict__ = {**vars(self), "_options": dataclasses.replace(seeded, seed=0)}
        table: Explanation | None = getattr(twin, query)(*args, **keywords)
        return table or Known(exact(0.0, NO_ERROR, "definition")).explain(seeded)


class _Explaining(AdditiveState):
    """A state whose queries give the explanation of their plan in place of its value."""

    def _answer(
        self,
        query: ProgramQuery,
        keywords: Mapping[str, object],
        as_result: Callable[[Estimate], Result],
    ) -> Result:
        return cast(Result, self._plan_of(query).explain(self._with(keywords)))

    def _mean_and_variance(
        self, query: MeanAndVariance, keywords: Mapping[str, object]
    ) -> tuple[RealEstimate, RealEstimate]:
        parts = [s.explain() for s in planner.mean_and_variance(query, self._with(keywords))]
        table = Explanation.of_parts("The mean, then the variance:", parts)
        return cast(tuple[RealEstimate, RealEstimate], table)

    def heavy_outcomes(self, threshold: float, **options: object) -> Explanation:  # type: ignore[override]
        return explain_search(self._output, threshold, self._with(options))

    sparse_distribution = heavy_outcomes  # type: ignore[assignment]


QUERIES = tuple(
    name
    for name, method in inspect.getmembers(AdditiveState, inspect.isfunction)
    if not name.startswith("_") and "options" in inspect.signature(method).parameters
)


class _AsInTheRun:
    """The default of an option, as a signature shows it."""

    def __repr__(self) -> str:
        return "..."


def _readable_signature(method: Callable[..., object]) -> inspect.Signature:
    """The main options by name, and no annotations: `help` would spell out each alias in them."""
    given = inspect.signature(method).parameters
    shown = [parameter.replace(annotation=parameter.empty) for parameter in given.values()]
    if "options" in given:
        (keywords,) = typing.get_args(given["options"].annotation)
        kind, default = inspect.Parameter.KEYWORD_ONLY, _AsInTheRun()
        names = [name for name in _MAIN_OPTIONS if name in keywords.__annotations__]
        shown[-1:-1] = [inspect.Parameter(name, kind, default=default) for name in names]
    return inspect.Signature(shown)


for _name, _method in inspect.getmembers(AdditiveState, inspect.isfunction):
    if _method.__module__.startswith(__package__) and _name[0] != "_" and _name != "explain":
        _method.__signature__ = _readable_signature(_method)  # type: ignore[attr-defined]


@functools.cache
def _version() -> str:
    try:
        return importlib.metadata.version("sf-qiskit-additive")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _blank_state(version: str, kind: type[AdditiveState]) -> AdditiveState:
    """Pickles name this function, which runs before any of the classes within them is looked up."""
    if version != _version():
        raise _not_a_stored_format(f"version {version}")
    return object.__new__(kind)


def _not_a_stored_format(writer: str) -> pickle.UnpicklingError:
    return pickle.UnpicklingError(
        f"A pickled AdditiveState is not a stored format: it loads only in the version of "
        f"sf-qiskit-additive that wrote it, and this one comes from {writer}. Run its program "
        "again, or load it in that version and store the results that you need."
    )
