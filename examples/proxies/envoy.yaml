# Envoy on port 8080, before a receiver on 3000, asking strathon-auth on 4318.
# For allow-lists to see the real caller, start the service with STRATHON_AUTH_TRUSTED_PROXIES=127.0.0.1.
# Run: envoy -c envoy.yaml --disable-hot-restart
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: 8080 } }
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: receiver
                # Appends the caller's address to X-Forwarded-For, for allow-lists.
                use_remote_address: true
                # Some frameworks read X_Strathon_Project_Id as X-Strathon-Project-Id.
                common_http_protocol_options: { headers_with_underscores_action: DROP_HEADER }
                route_config:
                  virtual_hosts:
                    - { name: all, domains: ["*"], routes: [{ match: { prefix: / }, route: { cluster: receiver } }] }
                local_reply_config:
                  mappers:
                    - filter:
                        {
                          status_code_filter:
                            { comparison: { value: { default_value: 503, runtime_key: unavailable } } },
                        }
                      headers_to_add: [{ header: { key: retry-after, value: "1" }, append_action: ADD_IF_ABSENT }]
                http_filters:
                  - name: ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # The default is 403, on which exporters drop their data.
                      status_on_error: { code: ServiceUnavailable }
                      allowed_headers: { patterns: [{ exact: x-forwarded-for }] }
                      http_service:
                        server_uri: { uri: "http://strathon-auth", cluster: strathon_auth, timeout: 3s }
                        # The final slash keeps whatever Envoy appends out of the scopes.
                        path_prefix: /v1/forward_auth/traces:write/
                        authorization_response:
                          # These replace whatever the end user sent under the same names.
                          allowed_upstream_headers: { patterns: [{ prefix: x-strathon- }] }
                          allowed_client_headers_on_success: { patterns: [{ prefix: ratelimit }] }
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: strathon_auth
      load_assignment:
        cluster_name: strathon_auth
        endpoints:
          - lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 4318 } } } }]
    - name: receiver
      load_assignment:
        cluster_name: receiver
        endpoints:
          - lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } } }]
