"""Compiling studies for an A100 that is not there, and reading what the compiler made."""
