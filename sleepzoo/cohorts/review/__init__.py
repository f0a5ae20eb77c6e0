"""Reviewing a whole study in the browser, through a server on this computer."""
