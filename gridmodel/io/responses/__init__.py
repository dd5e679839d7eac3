"""Parsers for the replies of price and weather services: bytes in, values over intervals out."""
