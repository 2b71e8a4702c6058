# Checks each call's JWT against a key set that it fetches every second. It has no admin port.
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: @PORT@ } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: grpc
                access_log:
                  - name: envoy.access_loggers.file
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog
                      path: access.log
                      log_format:
                        text_format_source:
                          inline_string: "%RESPONSE_CODE_DETAILS% %REQ(:path)% %REQ(authorization)%\n"
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        # A token is checked only when a call opens, so streams are made to reopen.
                        - match: { safe_regex: { regex: ".*/Watch" } }
                          route:
                            cluster: backend
                            max_stream_duration: { max_stream_duration: 1.5s }
                        - match: { prefix: / }
                          route: { cluster: backend }
                http_filters:
                  - name: envoy.filters.http.jwt_authn
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      providers:
                        provider:
                          issuer: provider
                          forward: true
                          clock_skew_seconds: 1
                          remote_jwks:
                            http_uri: { uri: "http://127.0.0.1:@KEYS@/", cluster: keys, timeout: 5s }
                            cache_duration: 1s
                      rules:
                        - match: { prefix: / }
                          requires: { provider_name: provider }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: backend
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: @BACKEND@ } } }
    - name: keys
      load_assignment:
        cluster_name: keys
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: @KEYS@ } } }
