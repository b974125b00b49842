"""What is the estimate? A model hands on an orthonormal basis and residuals."""
