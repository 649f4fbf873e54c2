"""The release, which the build and every saved file read from here."""

__version__ = "0.3.0"
