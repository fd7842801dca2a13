# For promtool test rules. Instance "well" never alerts, and the others have the faults.
rule_files: [../conf/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="trustgate",instance="well"}', values: 1x5 0 1x14}
      - {series: 'up{job="trustgate",instance="down"}', values: 1x5 0x15}
      - {series: 'up{job="trustgate",instance="looping"}', values: 1x5 0 0 1 0 0 1 0 0 1 0 0 1 0 0 1}
      - {series: 'up{job="other",instance="well"}', values: 0x20}
      - {series: 'trustgate_connections{instance="well"}', values: 0x20}
      - {series: 'trustgate_backend_healthy{instance="well",backend="a"}', values: 0x20}
      - {series: 'trustgate_backend_healthy{instance="well",backend="b"}', values: 1x20}
      - {series: 'trustgate_connections{instance="sick"}', values: 0x20}
      - {series: 'trustgate_backend_healthy{instance="sick",backend="a"}', values: 1x5 0x15}
      - {series: 'trustgate_backend_requests_total{instance="well",backend="a",result="broken"}', values: 0+9x20}
      - {series: 'trustgate_backend_requests_total{instance="well",backend="b",result="error"}', values: 0+9x20}
      - {series: 'trustgate_backend_requests_total{instance="well",backend="b",result="ok"}', values: 0+900x20}
      - {series: 'trustgate_backend_healthy{instance="failing",backend="a"}', values: 1x20}
      - {series: 'trustgate_backend_requests_total{instance="failing",backend="a",result="error"}', values: 0x5 6+6x15}
      - {series: 'trustgate_backend_requests_total{instance="failing",backend="a",result="ok"}', values: 0+2x20}
      - {series: 'trustgate_connections{instance="unresolved"}', values: _x6 0x14}
      - {series: 'trustgate_introspection_duration_seconds_count{instance="well",result="failed"}', values: 0x5 1x15}
      - {series: 'trustgate_introspection_duration_seconds_count{instance="well",result="invalid"}', values: 0+9x20}
      - {series: 'trustgate_introspection_duration_seconds_count{instance="sick",result="failed"}', values: 0x5 2+2x15}
      - {series: 'trustgate_shed_total{instance="well",resource="memory"}', values: 7x20}
      - {series: 'trustgate_shed_total{instance="sick",resource="memory"}', values: 0x8 1x12}
      - {series: 'trustgate_log_lines_dropped_total{instance="well"}', values: 0x20}
      - {series: 'trustgate_log_lines_dropped_total{instance="sick"}', values: 0x5 1x15}
      - {series: 'trustgate_log_writable{instance="well"}', values: 1x5 0 1x14}
      - {series: 'trustgate_log_writable{instance="sick"}', values: 1x5 0x15}
      - {series: 'trustgate_last_reload_successful{instance="well"}', values: 1x5 0 1x14}
      - {series: 'trustgate_last_reload_successful{instance="sick"}', values: 1x5 0x15}
      - {series: 'trustgate_certificate_expiry_timestamp_seconds{instance="well"}', values: 2592000x20}
      - {series: 'trustgate_certificate_expiry_timestamp_seconds{instance="sick"}', values: 1210000x20}
      - {series: 'trustgate_tls_files_usable{instance="well",files="server.tls"}', values: 1x5 0 1x14}
      - {series: 'trustgate_tls_files_usable{instance="sick",files="server.tls"}', values: 1x5 0x15}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 5m, exp_samples: []}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TrustgateDown",instance="down"}', value: 1}
          - {labels: '{alertname="TrustgateDown",instance="looping"}', value: 1}
          - {labels: '{alertname="TrustgateNoHealthyBackend",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateNoHealthyBackend",instance="unresolved"}', value: 1}
          - {labels: '{alertname="TrustgateBackendFailingRequests",instance="failing"}', value: 1}
          - {labels: '{alertname="TrustgateIntrospectionFailing",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateSheddingLoad",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateDroppingLogLines",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateLogUnwritable",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateReloadFailed",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateCertificateExpiring",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateTlsFilesUnusable",instance="sick"}', value: 1}
    alert_rule_test:
      - {alertname: TrustgateSheddingLoad, eval_time: 20m, exp_alerts: []}
      - alertname: TrustgateSheddingLoad
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: sick, resource: memory, severity: warning}
            exp_annotations: {summary: sick is short of memory. Its 503 log lines name the client.}
  # The security alerts. "new" has its event before its first scrape, and "restarted" had one before
  # its restart too.
  - interval: 1m
    input_series:
      - {series: 'trustgate_audit_events_total{instance="well",rule="credentials",outcome="shown",reason="ec2_key_reader"}', values: 0+1x70}
      - {series: 'trustgate_audit_events_total{instance="well",rule="credentials",outcome="refused",reason="foreign_credential"}', values: 0+1x70}
      - {series: 'trustgate_audit_events_total{instance="well",rule="takeover",outcome="changed",reason="exempt_domain"}', values: 0+1x70}
      - {series: 'trustgate_audit_events_total{instance="well",rule="credentials",outcome="shown",reason="exempt_user"}', values: 3x70}
      - {series: 'trustgate_audit_events_total{instance="well",rule="logins",outcome="login",reason="recorded"}', values: 0+600x70}
      - {series: 'process_start_time_seconds{instance="well"}', values: -9000x70}
      - {series: 'trustgate_failed_attempts_suppressed_total{instance="well"}', values: 0x70}
      - {series: 'trustgate_audit_events_total{instance="sick",rule="credentials",outcome="shown",reason="exempt_temporary"}', values: 0x55 1x15}
      - {series: 'trustgate_audit_events_total{instance="sick",rule="takeover",outcome="changed",reason="exempt_user"}', values: 0x55 1x15}
      - {series: 'trustgate_failed_attempts_suppressed_total{instance="sick"}', values: 0x55 9x15}
      - {series: 'trustgate_audit_events_total{instance="new",rule="credentials",outcome="shown",reason="exempt_user"}', values: _x56 1x14}
      - {series: 'trustgate_audit_events_total{instance="new",rule="takeover",outcome="changed",reason="exempt_user"}', values: _x56 1x14}
      - {series: 'trustgate_failed_attempts_suppressed_total{instance="new"}', values: _x56 9x14}
      - {series: 'trustgate_audit_events_total{instance="restarted",rule="credentials",outcome="shown",reason="exempt_user"}', values: 1x70}
      - {series: 'process_start_time_seconds{instance="restarted"}', values: -9000x55 3330x15}
      - {series: 'trustgate_audit_events_total{instance="surging",rule="logins",outcome="login",reason="recorded"}', values: 0+30x45 2000+2000x25}
      - {series: 'trustgate_policy_info{job="same",instance="a",hash="1"}', values: 1x50 stale}
      - {series: 'trustgate_policy_info{job="same",instance="a",hash="2"}', values: _x51 1x19}
      - {series: 'trustgate_policy_info{job="same",instance="b",hash="1"}', values: 1x52 stale}
      - {series: 'trustgate_policy_info{job="same",instance="b",hash="2"}', values: _x53 1x17}
      - {series: 'trustgate_policy_info{job="split",instance="a",hash="1"}', values: 1x50 stale}
      - {series: 'trustgate_policy_info{job="split",instance="a",hash="2"}', values: _x51 1x19}
      - {series: 'trustgate_policy_info{job="split",instance="b",hash="1"}', values: 1x70}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 40m, exp_samples: []}
      - expr: count by (alertname, instance, job) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="TrustgateSecretShown",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateSecretShown",instance="new"}', value: 1}
          - {labels: '{alertname="TrustgateSecretShown",instance="restarted"}', value: 1}
          - {labels: '{alertname="TrustgateAccountChanged",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateAccountChanged",instance="new"}', value: 1}
          - {labels: '{alertname="TrustgateAttemptsSuppressed",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateAttemptsSuppressed",instance="new"}', value: 1}
          - {labels: '{alertname="TrustgateAuditEventSurge",instance="surging"}', value: 1}
          - {labels: '{alertname="TrustgatePoliciesDiffer",job="split"}', value: 1}
