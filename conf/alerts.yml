# Prometheus alerts for trustgate. Name this file under rule_files, and scrape server.admin_listen.
groups:
  - name: trustgate
    rules:
      - alert: TrustgateNoHealthyBackend
        # A gateway whose names do not resolve has no backend series at all.
        expr: trustgate_connections unless on (job, instance) trustgate_backend_healthy == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no healthy Keystone. Its log gives the cause."

      - alert: TrustgateBackendFailingRequests
        # A failing backend is given few requests, so it is the share that tells.
        expr: |
          sum without (result) (increase(trustgate_backend_requests_total{result=~"error|broken|timeout"}[5m])) > 3
          > 0.25 * sum without (result) (increase(trustgate_backend_requests_total[5m]))
          and trustgate_backend_healthy == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} passes the checks of {{ $labels.instance }} and fails its requests. See that node's log."

      - alert: TrustgateIntrospectionFailing
        expr: increase(trustgate_introspection_duration_seconds_count{result="failed"}[10m]) > 3
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot find out whose tokens are, and answers 503. Run trustgate check."

      - alert: TrustgateSheddingLoad
        expr: increase(trustgate_shed_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of {{ $labels.resource }}. Its 503 log lines name the client."

      - alert: TrustgateDroppingLogLines
        expr: increase(trustgate_log_lines_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has dropped log lines, so its audit trail has a gap."

      - alert: TrustgateLogUnwritable
        expr: trustgate_log_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log. Free the disk or mend the reader, and restart it if /healthz fails."

      - alert: TrustgateReloadFailed
        expr: trustgate_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on old settings, and would not start with its file."

      - alert: TrustgateCertificateExpiring
        expr: trustgate_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under 14 days left. Renew it."

      - alert: TrustgateTlsFilesUnusable
        expr: trustgate_tls_files_usable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use the changed files of {{ $labels.files }}, and would not start with them."
