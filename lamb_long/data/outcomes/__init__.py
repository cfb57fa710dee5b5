"""Outcomes by subject: their columns, and times to an event with how they ended."""
