"""What is its variance? The table of estimators, and a sandwich for each kind of dependence."""
