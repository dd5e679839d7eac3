"""Parsers for the responses of price and weather services: bytes in, values over intervals out."""
