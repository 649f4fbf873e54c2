"""The C++ back end: how it is loaded, and the two ways to call it."""
