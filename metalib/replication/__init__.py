"""Printed numbers against computed ones. Nothing else in metalib reads data/published."""
