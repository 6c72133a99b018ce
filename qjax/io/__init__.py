"""Specs in, tables and plots out."""
