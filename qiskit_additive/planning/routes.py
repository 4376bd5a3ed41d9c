"""The one list of routes. A new route is one module in `exact` or `sampled`, and one line here."""

from additive_core.routes import Chooser
from qiskit_additive.methods.mps.route import MatrixProduct
from qiskit_additive.methods.norm_bound import NormBound, NormBoundForSamples
from qiskit_additive.methods.paths.sampler import Paths
from qiskit_additive.methods.paths.shared_stream import SharedStream
from qiskit_additive.methods.pauli.batches import Batches
from qiskit_additive.methods.pauli.parities import Parities
from qiskit_additive.methods.pauli.roulette import Roulette
from qiskit_additive.methods.pauli.route import Propagation
from qiskit_additive.methods.pauli.truncation import DampedTruncation, FixedTruncation, Truncation
from qiskit_additive.methods.statevector.route import Statevector
from qiskit_additive.planning.trials import StringByString

CHOOSER = Chooser([])
ROUTES = CHOOSER.routes
# Within a stage they are asked in this order. A trial comes before the offers that it may beat.
ROUTES += [
    DampedTruncation(),
    Propagation(),
    StringByString(CHOOSER),
    Statevector(),
    MatrixProduct(),
    Paths(),
    SharedStream(),
    NormBoundForSamples(),
    Parities(),
    Roulette(),
    Truncation(),
    FixedTruncation(),
    NormBound(),
    Batches(),
]
