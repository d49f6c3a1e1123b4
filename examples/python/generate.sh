#!/bin/sh
# Writes the package strathon.auth.v1 beside this file.
set -eu
cd "$(dirname "$0")"
python -m grpc_tools.protoc -I ../../proto --python_out=. --pyi_out=. --grpc_python_out=. ../../proto/strathon/auth/v1/*.proto
