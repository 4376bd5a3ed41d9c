"""The derivatives of an expectation value by all parameters: a query, and routes of its own."""
