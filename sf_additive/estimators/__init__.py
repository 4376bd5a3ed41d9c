"""One module for each route, and the modules that choose among them.

`route` holds the interface and the choice. `expectations`, `amplitudes`, `counts` and `wigner`
list the routes for each kind of question. `docs/methods-photonic.md` derives every bound.
"""
