# Further values for OpenStack-Helm's keystone chart, from commit d141687d3 (2026-06-09) on.
# The chart of tag 2026.1.0 takes them without an error, and makes no sidecar.
# docs/deploying.md has the steps.
network:
  api:
    target_port: 5001

pod:
  lifecycle:
    termination_grace_period:
      api:
        # Longer than drain_delay and drain_timeout together.
        timeout: 40
  extraContainers:
    keystone_api:
      - name: trustgate
        # Built from conf/Containerfile, and pushed to a registry of yours.
        image: registry.example/trustgate:0.3.0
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

extraObjects:
  - apiVersion: v1
    kind: ConfigMap
    metadata:
      name: trustgate
    data:
      trustgate.toml: |
        [server]
        listen = "0.0.0.0:5001"
        admin_listen = "0.0.0.0:9501"
        # The ingress controller's addresses. Without them, its clients are logged as one.
        trusted_proxies = []

        [keystone]
        urls = ["http://127.0.0.1:5000"]

        [keystone.auth]
        from_env = true

        [policy]
        mode = "audit"
