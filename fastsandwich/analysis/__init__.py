"""Questions asked of a fitted model, answered in labelled results."""
