# Forward auth for Envoy. Replace the first listener's address, the service's, auth.example.com and the token.
# Envoy shows the gateway the body, so set "forwardsBody" on the service.
# This file is checked against Envoy's schema. It has not been run.
static_resources:
  listeners:
    - name: agents
      address: { socket_address: { address: 127.0.0.1, port_value: 8080 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                '@type': type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: agents
                use_remote_address: true
                max_request_headers_kb: 96 # X-Nostr-Chain can be long
                # Without these two, the gateway and the service could read ".." or "//" differently.
                normalize_path: true
                merge_slashes: true
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ['*']
                      routes:
                        - match: { prefix: / }
                          route: { cluster: api, timeout: 0s } # An answer may be a long stream.
                      request_headers_to_remove: [authorization]
                      # An answer belongs to its caller, so no cache may keep it.
                      response_headers_to_remove:
                        [cdn-cache-control, cloudflare-cdn-cache-control, surrogate-control]
                      response_headers_to_add:
                        - header: { key: cache-control, value: 'private, no-store' }
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                http_filters:
                  # Removes the agent's own X-Agent-* headers, in any spelling.
                  - name: envoy.filters.http.lua
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        inline_string: |
                          function envoy_on_request(request)
                            local names = {}
                            for name in pairs(request:headers()) do
                              if name:find("^x%Wagent%W") then table.insert(names, name) end
                            end
                            for _, name in ipairs(names) do request:headers():remove(name) end
                          end
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      status_on_error: { code: ServiceUnavailable }
                      # Without pack_as_bytes, Envoy alters a body that is not UTF-8, even for an HTTP service.
                      with_request_body:
                        { max_request_bytes: 1048576, allow_partial_message: false, pack_as_bytes: true }
                      # "x" covers X-Nostr-*, and the headers that the gateway must see to refuse. Authorization always goes.
                      allowed_headers:
                        patterns:
                          [
                            { prefix: x },
                            { prefix: mcp- },
                            { exact: content-type },
                            { exact: content-encoding },
                          ]
                      http_service:
                        server_uri: { uri: 'http://127.0.0.1:8081', cluster: to_gateway, timeout: 20s }
                        path_prefix: /v1/auth
                        authorization_request:
                          headers_to_add: [{ key: x-service-token, value: SERVICE_TOKEN }]
                        authorization_response:
                          allowed_upstream_headers:
                            patterns: [{ prefix: x-agent- }]
                  - name: envoy.filters.http.router
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

    # ext_authz keeps the agent's Host and may not set another. Cloudflare routes by Host, so this hop sets it.
    - name: to_gateway
      address: { socket_address: { address: 127.0.0.1, port_value: 8081 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                '@type': type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: to_gateway
                max_request_headers_kb: 96
                route_config:
                  virtual_hosts:
                    - name: gateway
                      domains: ['*']
                      routes:
                        - match: { prefix: /v1/auth/ }
                          route: { cluster: gateway, host_rewrite_literal: auth.example.com, timeout: 20s }
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: api
      load_assignment:
        cluster_name: api
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } }
    - name: to_gateway
      load_assignment:
        cluster_name: to_gateway
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8081 } } }
    - name: gateway
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: gateway
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: auth.example.com, port_value: 443 } } }
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: auth.example.com
          common_tls_context:
            # Envoy checks no certificate unless it is told to.
            validation_context:
              trusted_ca: { filename: /etc/ssl/certs/ca-certificates.crt }
              match_typed_subject_alt_names: [{ san_type: DNS, matcher: { exact: auth.example.com } }]
