#!/usr/bin/env python3
"""Exits 0 if this container's service answers 200 at the given path: /healthz or /readyz."""

import os
import sys
from http.client import HTTPConnection, HTTPException

port = int(os.environ["LENSQ_HTTP"].rpartition(":")[2])
connection = HTTPConnection("127.0.0.1", port, timeout=4)
try:
    connection.request("GET", sys.argv[1])
    status = connection.getresponse().status
except (OSError, HTTPException) as error:
    sys.exit(f"no answer on port {port}: {error}")
sys.exit(0 if status == 200 else f"{sys.argv[1]} answered {status}")
