"""The types of arrays, and the checks that arguments go through."""
