#!/usr/bin/env bash
# Installs what `npm run test:interop` runs. For Debian 12, as root, with Python 3 and Go at hand.
set -euo pipefail
cd "$(dirname "$0")/../.."

packages=(bsdutils caddy chromium curl fonts-dejavu-core gcc git jq nginx openssl pgbouncer postgresql-15 prometheus util-linux)
if [ "$(dpkg-query -W -f '${Status}\n' "${packages[@]}" 2>&1 | sort -u)" != "install ok installed" ]; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

python3 -m venv .venv
.venv/bin/pip install --quiet -r test/interop/requirements.txt
wheels=$(mktemp -d)
.venv/bin/pip wheel --quiet --no-deps --wheel-dir "$wheels" ./clients/python
.venv/bin/pip install --quiet --force-reinstall --no-deps "$wheels"/*.whl
rm -r "$wheels"

# Built here, so that no test has to wait for the compiler.
(cd test/interop/go && go build -o /dev/null ./...)
(cd clients/go && go test -race -run '^$' .)
(cd clients/collector && go run go.opentelemetry.io/collector/cmd/builder@v0.165.0 --config builder.yaml)
