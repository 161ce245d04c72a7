"""The wire contract in Python. proto/generate.py writes the *_pb2* modules from proto/lensq/v1."""
