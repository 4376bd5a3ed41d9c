"""Any entries, to an error that is a share of the proven scale of the balanced matrix."""
