"""Margins and copulas: arrays in, arrays out, with exact derivatives on request."""
