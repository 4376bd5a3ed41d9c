"""A processor of Perceval as a program with a noise model. Perceval is imported on use."""

import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn, Unpack

import numpy as np
import strawberryfields as sf
from strawberryfields import ops

from additive_core.errors import UnsupportedError
from sf_additive.model.noise import NoiseModel
from sf_additive.planning.selection import Selection
from sf_additive.plugin.running.backend import AdditiveBackend, StateKeywords
from sf_additive.plugin.state import AdditiveState
from sf_additive.queries.expectation import PhotonTotal

# Perceval's names for the fields of a source, which are also ours.
_SOURCE = "brightness", "indistinguishability", "g2", "g2_distinguishable", "transmittance"
_TWO_MODES = "Give each polarisation a mode of its own"
_MOST_CASES = 2**16
_SELECTED_QUERIES = (
    *("fock_prob", "all_fock_probs", "marginal_prob", "marginal_probs", "click_prob"),
    *("binned_probs", "grouped_probs", "herald_probability", "explain"),
)


def from_perceval(processor: Any, **options: Unpack[StateKeywords]) -> AdditiveState:
    """The state that a processor of Perceval leaves on its modes, given its heralds.

    It takes the components, the input, the noise model, losses, heralds and detectors. The modes
    are those of `processor.probs()`, so heralded ones are left out. As with any state, `fock_prob`
    asks what a photon counter shows, and `click_prob` what a threshold detector does.

    Behind a `PostSelect`, or a `min_detected_photons_filter` that discards anything, the state
    gives only probabilities of counts and clicks. They are among the outcomes that are kept, and
    `herald_probability` is the chance of those.

    Args:
        processor: A `Processor` or an `Experiment`, with a Fock state for its input. It stays as
            it is, and a remote one is not contacted.
        **options: Any of the shared options and `cutoff_dim`, as for the backend.

    Raises:
        UnsupportedError: For what has no counterpart here, by name: polarisation, time delays,
            feed-forward, random phase errors, and detectors with several wires.
        ValueError: If the input or a parameter is not set, or the heralds cannot occur.

    Examples:
        >>> import perceval
        >>> noise = perceval.NoiseModel(indistinguishability=0.92)
        >>> processor = perceval.Processor("SLOS", perceval.BS(), noise)
        >>> processor.with_input(perceval.BasicState([1, 1]))
        >>> print(round(from_perceval(processor).fock_prob([1, 1]), 6))
        0.04
    """
    try:
        import perceval
    except ImportError:
        hint = "from_perceval needs Perceval: pip install 'sf-qiskit-additive[perceval]'"
        raise ImportError(hint) from None

    if not isinstance(processor, perceval.AProcessor | perceval.Experiment):
        raise TypeError(
            f"processor must be a Processor of Perceval, not {type(processor).__name__}. Put a "
            "circuit into perceval.Processor('SLOS', circuit), and give that its input."
        )
    if "noise_model" in options:
        raise TypeError("from_perceval takes the noise from the processor, and no noise_model.")
    experiment = getattr(processor, "experiment", processor)
    given = processor.noise or perceval.NoiseModel()
    prog, heralds = sf.Program(experiment.circuit_size), experiment.heralds
    noise = _add_sources(prog, experiment.input_state, given)
    _add_components(prog, experiment, given)
    _add_detectors(prog, experiment.detectors, heralds)
    selection = _selection(prog, experiment, given)
    engine = sf.Engine(AdditiveBackend(noise_model=noise, **options))
    kept = [mode for mode in range(prog.num_subsystems) if mode not in heralds]
    state: AdditiveState = engine.run(prog, modes=kept).state
    return state if selection is None else _SelectedState(state, selection)


class _SelectedState(AdditiveState):
    """Only its probabilities have a meaning, so all else that asks for its light is refused."""

    is_pure = False

    def __init__(self, state: AdditiveState, selection: Selection) -> None:
        state._plan_of = selection.plan_of
        self.__dict__ = vars(state) | {name: getattr(state, name) for name in _SELECTED_QUERIES}

    @property
    def _output(self) -> NoReturn:  # type: ignore[override]
        raise UnsupportedError(
            "This state is behind a PostSelect or a min_detected_photons_filter, and has only "
            f"{', '.join(_SELECTED_QUERIES)}. For the light itself, call clear_postselection() and "
            "set the filter to 0. compare_samples then takes a total as photons=."
        )


def _add_sources(prog: sf.Program, photons: Any, given: Any) -> NoiseModel | None:
    """Sources that only lose photons are Fock states with loss, and need no noise model."""
    import perceval

    if photons is None:
        raise ValueError("The processor has no input. Call its with_input first.")
    if getattr(photons, "has_polarization", False):
        raise _no_counterpart("polarisation", _TWO_MODES)
    if not isinstance(photons, perceval.FockState):
        raise _no_counterpart(
            f"an input of the type {type(photons).__name__}",
            "Give a plain BasicState, and the faults of its sources as a NoiseModel",
        )
    is_lossy_only = given.indistinguishability == 1 and not given.g2
    for mode, count in enumerate(photons):
        if count > 1 and not is_lossy_only:
            raise _no_counterpart(
                f"{count} imperfect photons in the one input mode {mode}",
                "Only brightness and transmittance may act on such an input",
            )
        if count:
            prog.append(ops.Fock(count), [mode])
        if count and is_lossy_only:
            prog.append(ops.LossChannel(given.brightness * given.transmittance), [mode])
    if is_lossy_only or not photons.n:
        return None
    return NoiseModel(**{field: getattr(given, field) for field in _SOURCE})


def _add_components(prog: sf.Program, experiment: Any, given: Any) -> None:
    """One operation for each elementary component, so that the rounding of each is counted."""
    import perceval

    if experiment.has_feedforward:
        raise _no_counterpart("feed-forward", "Write it as a program, with average_outcomes")
    if unset := [name for name, p in experiment.get_circuit_parameters().items() if not p.defined]:
        raise ValueError(f"The processor's parameters {', '.join(unset)} have no value.")
    if given.phase_imprecision:  # Perceval rounds each phase, with nothing random in it.
        experiment = experiment.use_phase_noise(given)
    for modes, component in experiment.components:
        if isinstance(component, perceval.LC):
            prog.append(ops.LossChannel(1 - float(component.param("loss"))), list(modes))
            continue
        if not isinstance(component, perceval.ACircuit):
            kind = "the time delay" if isinstance(component, perceval.TD) else "the component"
            raise _no_counterpart(f"{kind} {component.name}", "Give each time bin its own modes")
        for places, part in component:
            if part.requires_polarization:
                raise _no_counterpart(f"polarisation, as in {part.name}", _TWO_MODES)
            is_phase = isinstance(part, perceval.PS)
            if is_phase and (given.phase_error or float(part.param("max_error"))):
                raise _no_counterpart(
                    "a random phase_error or max_error", "Draw the phases, and set them"
                )
            if not isinstance(part, perceval.Barrier):
                matrix = np.array(part.compute_unitary(), complex)
                prog.append(ops.Interferometer(matrix), [modes[k] for k in places])


def _add_detectors(prog: sf.Program, detectors: Sequence[Any], heralds: dict[int, int]) -> None:
    for mode, detector in enumerate(detectors):
        most = None if detector is None else detector.max_detections
        if most not in (None, 1):
            raise _no_counterpart(
                f"the detector {detector.name} on mode {mode}, which resolves up to {most} photons",
                "Use Detector.pnr(), or beamsplitters before threshold detectors",
            )
        if detector is not None and detector.efficiency < 1:
            prog.append(ops.LossChannel(detector.efficiency), [mode])
        if mode in heralds:
            measurement = ops.MeasureThreshold if most else ops.MeasureFock
            prog.append(measurement(select=heralds[mode]), [mode])


def _selection(prog: sf.Program, experiment: Any, given: Any) -> Selection | None:
    """What the `PostSelect` and the filter keep, or None if they discard nothing."""
    import perceval

    rule, heralds, photons = experiment.post_select_fn, experiment.heralds, experiment.input_state.n
    least, sent = experiment.min_photons_filter or 0, photons - sum(heralds.values())
    is_lossy = given.brightness * given.transmittance < 1
    is_lossy |= any(isinstance(c.op, ops.LossChannel) and c.op.p[0] < 1 for c in prog.circuit)
    clicks = [
        mode for mode, each in enumerate(experiment.detectors) if each and each.max_detections
    ]
    modes = range(prog.num_subsystems)
    sets = [{*map(int, found.split(","))} for found in re.findall(r"\[(.*?)\]", str(rule))]
    sets += [set(modes)] * (least > (0 if is_lossy or clicks else max(sent, 0)))
    if not sets:
        return None
    # The counters that lie in the same sets matter only by their total.
    read, bins = set.union(*sets) - set(heralds), dict[tuple[bool, ...], list[int]]()
    for mode in sorted(read.difference(clicks)):
        bins.setdefault(tuple(mode in each for each in sets), []).append(mode)
    clicks, size = sorted(read.intersection(clicks)), photons * (2 if given.g2 else 1) + 1
    if math.prod(shape := (size,) * len(bins) + (2,) * len(clicks)) > _MOST_CASES:
        raise _no_counterpart(
            f"a PostSelect and a filter that tell more than {_MOST_CASES:,} cases apart",
            "Call clear_postselection() and set min_detected_photons_filter to 0. Then divide by "
            "the chance of what you keep, from binned_probs or binned_click_probs",
        )
    is_kept, places = np.zeros(shape, bool), [*(each[0] for each in bins.values()), *clicks]
    for case in np.ndindex(shape):
        shown = {**heralds, **dict(zip(places, case, strict=True))}
        pattern = perceval.FockState([shown.get(mode, 0) for mode in modes])
        is_kept[case] = rule(pattern) and (sum(case) >= least or set(modes) not in sets)
    if not is_kept.any():
        raise ValueError("No outcome passes the PostSelect and the min_detected_photons_filter.")
    totals = [PhotonTotal(dict.fromkeys(each, 1), size) for each in bins.values()]
    return Selection(totals, clicks, is_kept)


def _no_counterpart(what: str, way_out: str) -> UnsupportedError:
    return UnsupportedError(f"from_perceval has no counterpart for {what}. {way_out}.")
