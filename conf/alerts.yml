# Prometheus alerts for trustgate. Add this file to rule_files, and scrape server.admin_listen in a
# job named trustgate. If one Prometheus watches several clouds, give each target a `cloud` label.
groups:
  - name: trustgate
    rules:
      - alert: TrustgateAllDown
        # A replica that is down or gone has no series of its backends.
        expr: |
          count by (job, cloud) (max_over_time(up{job="trustgate"}[1d]))
          unless count by (job, cloud) (trustgate_backend_healthy == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No replica of {{ or $labels.cloud $labels.job }} can serve, so nobody can log in. Follow availability.md in the manual, and start with `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`."

      - alert: TrustgateDown
        # In order: scrapes fail, the process restarts between scrapes, or some replicas have left
        # service discovery.
        expr: |
          avg_over_time(up{job="trustgate"}[3m]) < 0.6
          or changes(process_start_time_seconds{job="trustgate"}[5m]) > 2
          or count by (job, cloud) (up{job="trustgate"})
            < min_over_time(count by (job, cloud) (up{job="trustgate"})[30m:1m] offset 10m)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.instance \"A replica\" }} is down, gone or keeps restarting. See its log, and run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`."

      - alert: TrustgateNoHealthyBackend
        # If Keystone's host names do not resolve, the gateway has no backend series at all.
        expr: trustgate_connections unless ignoring (backend) trustgate_backend_healthy == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no healthy Keystone. For the cause, run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`."

      - alert: TrustgateBackendFailingRequests
        # A failing backend receives few requests, so this uses the failure ratio.
        expr: |
          sum without (result) (increase(trustgate_backend_requests_total{result=~"error|broken|timeout"}[5m])) > 3
          > 0.25 * sum without (result) (increase(trustgate_backend_requests_total[5m]))
          and trustgate_backend_healthy == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} passes the health checks of {{ $labels.instance }} but fails requests. See that node's log, and run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`."

      - alert: TrustgateIntrospectionFailing
        expr: increase(trustgate_introspection_duration_seconds_count{result="failed"}[10m]) > 3
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot validate tokens, and answers 503. Run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`. If that passes and you use JWS tokens, a client may be sending tokens with another algorithm, to which Keystone 28 and 29 answer 500."

      - alert: TrustgateSheddingLoad
        expr: increase(trustgate_shed_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of {{ $labels.resource }}. The 503 lines in `sudo journalctl -u trustgate -o cat --since -1h` name the client."

      - alert: TrustgateDroppingLogLines
        expr: increase(trustgate_log_lines_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has dropped log lines. To see whether audit events were lost, run `sudo trustgate report access --config /etc/trustgate/trustgate.toml --since 1h`."

      - alert: TrustgateLogUnwritable
        expr: trustgate_log_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log. Free disk space or fix the log collector, and run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`. Restart the gateway if /healthz fails."

      - alert: TrustgateReloadFailed
        expr: trustgate_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} failed to reload. It uses its previous settings, and would not start with the current config file. Run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`."

      - alert: TrustgateCertificateExpiring
        expr: trustgate_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under 14 days left. Renew it, and run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`."

      - alert: TrustgateTlsFilesUnusable
        expr: trustgate_tls_files_usable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use the changed files of {{ $labels.files }}, and would not start with them. Run `sudo -u trustgate trustgate check --config /etc/trustgate/trustgate.toml`."

  # Each alert on a timestamp fires for ten minutes after its event. max_over_time() keeps it firing
  # through a failed scrape, and through a restart, which sets the timestamp to 0.
  - name: trustgate-security
    rules:
      - alert: TrustgateAdminGranted
        expr: time() - max_over_time(trustgate_last_sensitive_event_timestamp_seconds{kind="admin_granted"}[10m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "A role that may give an admin's rights was granted through {{ $labels.instance }}. Run `sudo trustgate report events --config /etc/trustgate/trustgate.toml --sensitive --since 1h --format text`."

      - alert: TrustgateGroupJoined
        expr: time() - max_over_time(trustgate_last_sensitive_event_timestamp_seconds{kind="group_joined"}[10m]) < 600
        labels: {severity: info}
        annotations:
          summary: "A user was added to a group through {{ $labels.instance }}. Run `sudo trustgate report events --config /etc/trustgate/trustgate.toml --sensitive --since 1h --format text`."

      - alert: TrustgateCatalogChanged
        expr: time() - max_over_time(trustgate_last_sensitive_event_timestamp_seconds{kind="catalog_changed"}[10m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "A service, an endpoint or a service provider was changed through {{ $labels.instance }}. Run `sudo trustgate report events --config /etc/trustgate/trustgate.toml --sensitive --since 1h --format text`."

      - alert: TrustgateFederationChanged
        expr: time() - max_over_time(trustgate_last_sensitive_event_timestamp_seconds{kind="federation_changed"}[10m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "Federation or a domain's config was changed through {{ $labels.instance }}. Run `sudo trustgate report events --config /etc/trustgate/trustgate.toml --sensitive --since 1h --format text`."

      - alert: TrustgateSecretShown
        expr: time() - max_over_time(trustgate_last_sensitive_event_timestamp_seconds{kind="secret_shown"}[10m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "Another user's secret was shown through {{ $labels.instance }}. Run `sudo trustgate report events --config /etc/trustgate/trustgate.toml --sensitive --since 1h --format text`."

      - alert: TrustgateAccountChanged
        expr: time() - max_over_time(trustgate_last_sensitive_event_timestamp_seconds{kind="account_changed"}[10m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "Another user's account was changed through {{ $labels.instance }}. Run `sudo trustgate report events --config /etc/trustgate/trustgate.toml --sensitive --since 1h --format text`."

      - alert: TrustgateUnclassifiedWrite
        expr: time() - max_over_time(trustgate_last_sensitive_event_timestamp_seconds{kind="unclassified"}[10m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "An admin made a write that the gateway cannot name through {{ $labels.instance }}. Run `sudo trustgate report events --config /etc/trustgate/trustgate.toml --sensitive --since 1h --format text`."

      - alert: TrustgateAttemptsSuppressed
        expr: time() - max_over_time(trustgate_last_suppressed_attempt_timestamp_seconds[10m]) < 600
        labels: {severity: warning}
        annotations:
          summary: "A user has had over 1,000 failed attempts on {{ $labels.instance }}. For the user's name, read the notes of `sudo trustgate report access --config /etc/trustgate/trustgate.toml --since 1h`."

      - alert: TrustgateLoginsFailing
        # More than 100 in ten minutes, and more than a quarter of all logins.
        expr: |
          sum without (result) (increase(trustgate_logins_total{result="failed"}[10m])) > 100
          > 0.25 * sum without (result) (increase(trustgate_logins_total[10m]))
        labels: {severity: warning}
        annotations:
          summary: "Many logins are failing on {{ $labels.instance }}. For their addresses, run `sudo journalctl -u trustgate -o cat --since -1h | grep -F :401,`."

      - alert: TrustgateAuditEventSurge
        # More than five a second, and ten times the last day's average.
        expr: |
          sum without (rule, outcome, reason) (rate(trustgate_audit_events_total[5m])) > 5
          > 10 * avg_over_time(sum without (rule, outcome, reason) (rate(trustgate_audit_events_total[5m]))[1d:5m] offset 30m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} writes audit events far faster than usual. Check its disk, and run `sudo trustgate report access --config /etc/trustgate/trustgate.toml --since 30m`."

      - alert: TrustgatePoliciesDiffer
        expr: count by (job, cloud) (count by (job, cloud, hash) (trustgate_policy_info)) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The replicas of {{ or $labels.cloud $labels.job }} have different policies. Compare their config files, and then run `sudo systemctl reload trustgate` on those that are behind."
