"""Corpora, as Lightning datamodules."""
