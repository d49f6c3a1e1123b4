# Envoy before a receiver, asking strathon-auth on port 4318: HTTP from 8080 to 3000, and gRPC from 8081 to 3001.
# For allow-lists to see the real caller, start the service with STRATHON_AUTH_TRUSTED_PROXIES=127.0.0.1.
# Run: envoy -c envoy.yaml --disable-hot-restart
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: 8080 } }
      additional_addresses: [{ address: { socket_address: { address: 127.0.0.1, port_value: 8081 } } }]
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
                upgrade_configs: [{ upgrade_type: websocket }]
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - { match: { prefix: /, grpc: {} }, route: { cluster: grpc_receiver, timeout: 0s } }
                        # A browser's preflight cannot carry a key. It reaches the receiver with no identity, and no body.
                        - match:
                            prefix: /
                            headers:
                              - { name: ":method", string_match: { exact: OPTIONS } }
                              - { name: origin, present_match: true }
                              - { name: access-control-request-method, present_match: true }
                              - { name: upgrade, present_match: false }
                          route: { cluster: receiver }
                          request_headers_to_remove:
                            [x-strathon-project-id, x-strathon-project-slug, x-strathon-key-id, x-strathon-scopes]
                          typed_per_filter_config:
                            ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                            no_body:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.LuaPerRoute
                              source_code:
                                inline_string: |
                                  function envoy_on_request(request)
                                    local body = request:body()
                                    if body and body:length() > 0 then request:respond({ [":status"] = "413" }) end
                                  end
                        - { match: { prefix: / }, route: { cluster: receiver, timeout: 0s } }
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
                      # Never add content-type. With gRPC's, Envoy words its own failure to ask as a 200, and admits the call.
                      allowed_headers: { patterns: [{ exact: x-forwarded-for }] }
                      http_service:
                        server_uri: { uri: "http://strathon-auth", cluster: strathon_auth, timeout: 3s }
                        # The final slash keeps whatever Envoy appends out of the scopes.
                        path_prefix: /v1/forward_auth/traces:write/
                        authorization_request:
                          headers_to_add: [{ key: x-forwarded-content-type, value: "%REQ(content-type)%" }]
                        authorization_response:
                          # These replace whatever the end user sent under the same names.
                          allowed_upstream_headers: { patterns: [{ prefix: x-strathon- }] }
                          allowed_client_headers_on_success: { patterns: [{ prefix: ratelimit }] }
                  - name: no_body
                    typed_config: { "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua }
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
    - name: grpc_receiver
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      load_assignment:
        cluster_name: grpc_receiver
        endpoints:
          - lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3001 } } } }]
