"""A fit as a module of plain torch, to differentiate, to train further, or to export."""
