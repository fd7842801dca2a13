# Step 1 of 2 for OpenStack-Helm's keystone chart: add the gateway as a sidecar. It gets no traffic
# until step 2, which is service.yaml. docs/deploying.md has the steps.
#
# The chart must include commit d141687d3 (2026-06-09). The chart of tag 2026.1.0 accepts these
# values without an error, but creates no sidecar.
pod:
  lifecycle:
    termination_grace_period:
      api:
        # Longer than drain_delay and drain_timeout together.
        timeout: 40
  # Helm replaces lists. If another values file also sets these two, merge them by hand.
  extraContainers:
    keystone_api:
      - name: trustgate
        # Build this from conf/Containerfile, and push it to your own registry.
        image: registry.example/trustgate:0.7.0
        envFrom:
          - secretRef:
              name: trustgate-account
        ports:
          - {name: trustgate, containerPort: 5001}
          - {name: trustgate-admin, containerPort: 9501}
        readinessProbe:
          httpGet: {path: /readyz, port: 9501}
        livenessProbe:
          httpGet: {path: /healthz, port: 9501}
        securityContext:
          runAsUser: 65532
          readOnlyRootFilesystem: true
          allowPrivilegeEscalation: false
        volumeMounts:
          - {name: trustgate, mountPath: /etc/trustgate, readOnly: true}
  extraVolumes:
    keystone_api:
      - name: trustgate
        configMap:
          name: trustgate

# This is a map, so that Helm merges it with the extraObjects of other values files.
extraObjects:
  trustgate_config:
    apiVersion: v1
    kind: ConfigMap
    metadata:
      name: trustgate
    data:
      trustgate.toml: |
        # Audit events go to the container's log, which Kubernetes deletes with the pod.
        # Ship that log off the node.

        [server]
        listen = "0.0.0.0:5001"
        admin_listen = "0.0.0.0:9501"
        # The ingress controller's addresses. Without them, all its clients are logged as one.
        trusted_proxies = []

        [keystone]
        urls = ["http://127.0.0.1:5000"]

        [keystone.auth]
        from_env = true

        [policy]
        mode = "audit"
        # The Heat chart's job looks for its own trust in a list without a filter.
        unfiltered = "own"

        # The investigation of a breach needs the next four rules. In audit mode they deny nothing.
        [policy.changes]
        mode = "audit"

        [policy.logins]
        mode = "audit"

        [policy.credentials]
        mode = "audit"

        [policy.takeover]
        mode = "audit"
        # If you run Heat, exempt its domain. Otherwise each key of a stack's user fires an alert.
        # exempt_domain_ids = ["<the id of Heat's domain>"]
