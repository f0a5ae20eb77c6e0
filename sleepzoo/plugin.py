"""What a plugin's declaration is made of. Importing this imports no torch."""

from sleepzoo.zoo.contract import Architecture, Converted, Download, Embedded, Paper, Setup

__all__ = ["Architecture", "Converted", "Download", "Embedded", "Paper", "Setup"]
