"""Rows to tables, files and plots, and back."""
