# A Collector with the extension. From this directory:
#   go run go.opentelemetry.io/collector/cmd/builder@v0.165.0 --config builder.yaml
dist:
  name: otelcol
  output_path: ./_build

extensions:
  - gomod: github.com/strathon/strathon-auth/clients/collector v0.1.0
    name: strathonauthextension
    path: .
receivers:
  - gomod: go.opentelemetry.io/collector/receiver/otlpreceiver v0.165.0
processors:
  - gomod: github.com/open-telemetry/opentelemetry-collector-contrib/processor/attributesprocessor v0.165.0
exporters:
  - gomod: go.opentelemetry.io/collector/exporter/otlphttpexporter v0.165.0
providers:
  - gomod: go.opentelemetry.io/collector/confmap/provider/envprovider v1.71.0
  - gomod: go.opentelemetry.io/collector/confmap/provider/fileprovider v1.71.0

# Relative to output_path.
replaces:
  - github.com/strathon/strathon-auth/clients/go => ../../go
