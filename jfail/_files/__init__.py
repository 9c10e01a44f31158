"""Readers and writers, by format. `files` reads any of them, as `detect` recognises it."""
