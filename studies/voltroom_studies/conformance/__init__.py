"""Volt-var and volt-watt type tests, after IEEE 1547.1.

The steps and tolerances were read from Sandia's public test scripts and not from the standard's
text, so a report is a pre-test and not a certificate.
"""
