"""Everything that speaks Strawberry Fields. Importing it makes Strawberry Fields importable."""

from sf_additive.plugin.repair import import_strawberryfields

import_strawberryfields()
