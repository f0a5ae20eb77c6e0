"""Hypnogram files: `reading` finds the format, and `writing` makes one."""
