"""A budget as rounds of circuits, and the error that they should leave."""
