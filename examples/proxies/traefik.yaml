# Traefik before a receiver, asking strathon-auth on port 4318: HTTP from 8080 to 3000, and gRPC from 8081 to 3001.
# For allow-lists to see the real caller, start the service with STRATHON_AUTH_TRUSTED_PROXIES=127.0.0.1.
# Run: traefik --configFile traefik.yaml
entryPoints:
  http: { address: "127.0.0.1:8080", http: &no-underscores { underscoreHeadersStrategy: delete } }
  grpc: { address: "127.0.0.1:8081", http: *no-underscores }
  # forwardAuth turns a failure to ask into a 500, on which exporters drop their data. So it asks through this.
  auth: { address: "127.0.0.1:8082", forwardedHeaders: { trustedIPs: [127.0.0.1] } }
# The rest of this file is the dynamic configuration.
providers: { file: { filename: traefik.yaml } }

http:
  routers:
    http: { entryPoints: [http], rule: "PathPrefix(`/`)", middlewares: [anonymous, auth], service: receiver }
    grpc: { entryPoints: [grpc], rule: "PathPrefix(`/`)", middlewares: [anonymous, auth], service: grpc-receiver }
    auth:
      {
        entryPoints: [auth],
        rule: "PathPrefix(`/v1/forward_auth/`)",
        middlewares: [unavailable],
        service: strathon-auth,
      }
    # A browser's preflight cannot carry a key. It reaches the receiver with no identity, and no body.
    preflight:
      entryPoints: [http]
      rule: >-
        Method(`OPTIONS`) && HeaderRegexp(`Origin`, `.`) && HeaderRegexp(`Access-Control-Request-Method`, `.`)
        && !HeaderRegexp(`Upgrade`, `.`)
      middlewares: [anonymous, no-body]
      service: receiver

  middlewares:
    anonymous:
      headers:
        customRequestHeaders:
          { X-Strathon-Project-Id: "", X-Strathon-Project-Slug: "", X-Strathon-Key-Id: "", X-Strathon-Scopes: "" }
    auth:
      forwardAuth:
        address: http://127.0.0.1:8082/v1/forward_auth/traces:write
        authRequestHeaders: [Authorization, Content-Type]
        authResponseHeadersRegex: ^X-Strathon-
        trustForwardHeader: false
    no-body: { buffering: { maxRequestBodyBytes: 1 } }
    unavailable:
      errors:
        status: ["500", "502", "504"]
        statusRewrites: { "500": 503, "502": 503, "504": 503 }
        service: noop@internal

  services:
    receiver: { loadBalancer: { servers: [{ url: "http://127.0.0.1:3000" }] } }
    grpc-receiver: { loadBalancer: { servers: [{ url: "h2c://127.0.0.1:3001" }] } }
    strathon-auth: { loadBalancer: { servers: [{ url: "http://127.0.0.1:4318" }], serversTransport: impatient } }

  serversTransports:
    impatient: { forwardingTimeouts: { dialTimeout: 1s, responseHeaderTimeout: 3s, idleConnTimeout: 60s } }
