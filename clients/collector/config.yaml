# Takes OTLP from keys that hold traces:write, stamps each span with the key's project, and passes it on to port 3000.
# Run: _build/otelcol --config config.yaml
extensions:
  strathon_auth:
    endpoint: ${env:STRATHON_ENDPOINT:-http://localhost:4318}
    scopes: [traces:write]
    trusted_proxies: []

receivers:
  otlp:
    protocols:
      http: { endpoint: "127.0.0.1:8080", middlewares: [{ id: strathon_auth }] }
      grpc: { endpoint: "127.0.0.1:8081", middlewares: [{ id: strathon_auth }] }

processors:
  # Before any batching, which loses the request's context. Upsert replaces what a sender claims.
  attributes:
    actions:
      - { key: strathon.project_id, from_context: auth.project_id, action: upsert }
      - { key: strathon.project_slug, from_context: auth.project_slug, action: upsert }

exporters:
  otlp_http: { endpoint: "http://127.0.0.1:3000", encoding: json, compression: none }

service:
  extensions: [strathon_auth]
  telemetry: { metrics: { level: none } }
  pipelines:
    traces: { receivers: [otlp], processors: [attributes], exporters: [otlp_http] }
