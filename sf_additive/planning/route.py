from additive_core.routes import part_of
from sf_additive.queries.limits import check_table

__all__ = ["check_table", "part_of"]
