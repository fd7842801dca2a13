# Add these lines to /etc/kolla/globals.yml. docs/deploying.md has the steps.

# HAProxy sends both the internal and the external address to the gateway, on 5002.
keystone_internal_listen_port: "5002"
keystone_public_listen_port: "5002"
# These two would follow those, and must stay where they are: the port that clients use, and
# Keystone's own. With haproxy_single_external_frontend, leave the first one out.
keystone_public_port: "5000"
keystone_listen_port: "5000"

# The gateway believes these headers from HAProxy, so no client's may get through. This list is for
# all services. It replaces the default, which is its first two lines.
haproxy_frontend_http_extra:
  - "option httplog"
  - "option forwardfor"
  - "http-request del-header Forwarded"
  - "http-request del-header X-Forwarded-Host"
  - "http-request del-header X-Forwarded-Prefix"
  - "http-request del-header SCRIPT_NAME"
