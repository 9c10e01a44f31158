"""Bytes, lines and fields, in and out. Nothing here knows what they mean."""
