"""Formulas, frames, hypotheses and files in; one Design out."""
