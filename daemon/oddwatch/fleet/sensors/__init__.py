"""This package works out what each sensor measures, which of its readings can be true, and how often it is polled.

A step passes through it before any model or detector sees the step.
"""
