"""What is the statistic's distribution? Degrees of freedom, t tests and joint tests."""
