"""Backoff n-gram models as ARPA text."""
