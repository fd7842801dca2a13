# Add these lines to /etc/kolla/globals.yml. docs/deploying.md has the steps.

# HAProxy sends both the internal and the external address to the gateway, on 5002.
keystone_internal_listen_port: "5002"
keystone_public_listen_port: "5002"
# These two default to the values above, so pin them: the port that clients use, and Keystone's
# own port. With haproxy_single_external_frontend, leave the first one out.
keystone_public_port: "5000"
keystone_listen_port: "5000"

# Otherwise every deployment sets each service user's password again, which the takeover rule refuses.
update_keystone_service_user_passwords: false

# The gateway trusts the forwarding headers from HAProxy, so remove any that a client has sent. Only
# Horizon's hosts may send Forwarded, in which Horizon names the browser. X-Forwarded-For would win
# over that header, so a request gets only one of them. This list applies to all services, and replaces
# the default list, whose "option forwardfor" would append to a client's own header.
haproxy_frontend_http_extra:
  - "option httplog"
  - >-
    acl from_horizon src {{ kolla_internal_vip_address }}
    {% for host in groups['horizon'] %} {{ 'api' | kolla_address(host) }}{% endfor %}
  - "http-request del-header Forwarded unless from_horizon"
  - "http-request del-header ^x[-_]forwarded[-_](for|host|prefix)$ -m reg"
  - "http-request del-header SCRIPT_NAME"
  - "http-request set-header X-Forwarded-For %[src] unless { req.hdr(Forwarded) -m found }"
