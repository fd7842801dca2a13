# Add these lines to /etc/kolla/globals.yml. docs/deploying.md has the steps.

# HAProxy sends both the internal and the external address to the gateway, on 5002.
keystone_internal_listen_port: "5002"
keystone_public_listen_port: "5002"
# These two default to the values above, so pin them: the port that clients use, and Keystone's
# own port. With haproxy_single_external_frontend, leave the first one out.
keystone_public_port: "5000"
keystone_listen_port: "5000"

# The gateway trusts these headers from HAProxy, so remove any that the client has sent. This list
# applies to all services. It replaces the default list, which is its first two lines.
haproxy_frontend_http_extra:
  - "option httplog"
  - "option forwardfor"
  - "http-request del-header Forwarded"
  - "http-request del-header X-Forwarded-Host"
  - "http-request del-header X-Forwarded-Prefix"
  - "http-request del-header SCRIPT_NAME"
