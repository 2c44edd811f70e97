"""Exactly-once delivery of keyframes and constraints from front-ends to a back-end."""
