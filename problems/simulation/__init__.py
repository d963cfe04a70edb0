"""Excitations, and the forward solver that makes the benchmark's data."""
