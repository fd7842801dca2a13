# Prometheus alerts for trustgate. Add this file to rule_files, and scrape server.admin_listen.
groups:
  - name: trustgate
    rules:
      - alert: TrustgateDown
        # The other alerts need the gateway's own metrics. Change the job if yours has another name.
        # The average also catches a crash loop in which some scrapes succeed.
        expr: avg_over_time(up{job="trustgate"}[3m]) < 0.6
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is down or keeps restarting. See its log, and run trustgate check."
      - alert: TrustgateNoHealthyBackend
        # If Keystone's host names do not resolve, the gateway has no backend series at all.
        expr: trustgate_connections unless on (job, instance) trustgate_backend_healthy == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no healthy Keystone. Its log gives the cause."

      - alert: TrustgateBackendFailingRequests
        # A failing backend receives few requests, so this uses the failure ratio.
        expr: |
          sum without (result) (increase(trustgate_backend_requests_total{result=~"error|broken|timeout"}[5m])) > 3
          > 0.25 * sum without (result) (increase(trustgate_backend_requests_total[5m]))
          and trustgate_backend_healthy == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} passes the health checks of {{ $labels.instance }} but fails requests. See that node's log."

      - alert: TrustgateIntrospectionFailing
        expr: increase(trustgate_introspection_duration_seconds_count{result="failed"}[10m]) > 3
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot validate tokens, and answers 503. Run trustgate check."

      - alert: TrustgateSheddingLoad
        expr: increase(trustgate_shed_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of {{ $labels.resource }}. Its 503 log lines name the client."

      - alert: TrustgateDroppingLogLines
        expr: increase(trustgate_log_lines_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has dropped log lines. Run trustgate report to see whether audit events were lost."

      - alert: TrustgateLogUnwritable
        expr: trustgate_log_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log. Free disk space or fix the log collector, and restart the gateway if /healthz fails."

      - alert: TrustgateReloadFailed
        expr: trustgate_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} failed to reload. It uses its previous settings, and would not start with the current config file."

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

  # increase() misses an event that comes before a counter's first scrape. So the first three alerts
  # also fire for a counter above 0 that is new, or whose process is.
  - name: trustgate-security
    rules:
      - alert: TrustgateSecretShown
        expr: |
          increase(trustgate_audit_events_total{rule="credentials",outcome="shown",reason!="ec2_key_reader"}[10m]) > 0
          or (trustgate_audit_events_total{rule="credentials",outcome="shown",reason!="ec2_key_reader"} > 0
            unless trustgate_audit_events_total{rule="credentials",outcome="shown",reason!="ec2_key_reader"} offset 10m)
          or (trustgate_audit_events_total{rule="credentials",outcome="shown",reason!="ec2_key_reader"} > 0
            and on (job, instance) time() - process_start_time_seconds < 600)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has shown another user's secret ({{ $labels.reason }}). Run trustgate report events --rule credentials --outcome shown."

      - alert: TrustgateAccountChanged
        expr: |
          increase(trustgate_audit_events_total{rule="takeover",outcome="changed",reason!="exempt_domain"}[10m]) > 0
          or (trustgate_audit_events_total{rule="takeover",outcome="changed",reason!="exempt_domain"} > 0
            unless trustgate_audit_events_total{rule="takeover",outcome="changed",reason!="exempt_domain"} offset 10m)
          or (trustgate_audit_events_total{rule="takeover",outcome="changed",reason!="exempt_domain"} > 0
            and on (job, instance) time() - process_start_time_seconds < 600)
        labels: {severity: warning}
        annotations:
          summary: "Another user's account was changed through {{ $labels.instance }} ({{ $labels.reason }}). Run trustgate report events --rule takeover --outcome changed."

      - alert: TrustgateAttemptsSuppressed
        expr: |
          increase(trustgate_failed_attempts_suppressed_total[10m]) > 0
          or (trustgate_failed_attempts_suppressed_total > 0
            unless trustgate_failed_attempts_suppressed_total offset 10m)
          or (trustgate_failed_attempts_suppressed_total > 0
            and on (job, instance) time() - process_start_time_seconds < 600)
        labels: {severity: warning}
        annotations:
          summary: "A user has had over 1,000 failed attempts on {{ $labels.instance }}. The notes of trustgate report access name the user."

      - alert: TrustgateAuditEventSurge
        # More than five a second, and ten times the last day's average.
        expr: |
          sum by (job, instance) (rate(trustgate_audit_events_total[5m])) > 5
          > 10 * avg_over_time(sum by (job, instance) (rate(trustgate_audit_events_total[5m]))[1d:5m] offset 30m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} writes audit events far faster than usual. Check its disk, and run trustgate report access --since 30m."

      - alert: TrustgatePoliciesDiffer
        expr: count by (job) (count by (job, hash) (trustgate_policy_info)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The replicas of {{ $labels.job }} have different policies. Compare trustgate_policy_info, and reload those that are behind."
