"""The messages and stubs generated from proto/lensq/v1. To change them, run proto/generate.py."""
