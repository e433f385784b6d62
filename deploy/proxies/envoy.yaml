# Sends any request for /ID to a worker that has the chunk, as /chunks/ID.
# Workers must advertise an IP address and a port.
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8080 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: chunks
                route_config:
                  virtual_hosts:
                    - name: chunks
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: workers, prefix_rewrite: /chunks/, timeout: 0s }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: { code: ServiceUnavailable }
                      http_service:
                        server_uri: { uri: "http://router", cluster: router, timeout: 3s }
                        path_prefix: /locate
                        authorization_response:
                          # It replaces any header of that name that the caller has sent.
                          allowed_upstream_headers:
                            patterns: [{ exact: chunkherd-worker }]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: router
      load_assignment:
        cluster_name: router
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 7073 }
    - name: workers
      type: ORIGINAL_DST
      lb_policy: CLUSTER_PROVIDED
      original_dst_lb_config: { use_http_header: true, http_header_name: chunkherd-worker }
