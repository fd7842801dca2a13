# For promtool test rules. Instance "well" never alerts, and the others have the faults.
rule_files: [../conf/alerts.yml]
evaluation_interval: 15s
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="trustgate",instance="well"}', values: 1x5 0 1x14}
      - {series: 'up{job="trustgate",instance="down"}', values: 1x5 0x15}
      - {series: 'up{job="trustgate",instance="looping"}', values: 1x5 0 0 1 0 0 1 0 0 1 0 0 1 0 0 1}
      - {series: 'up{job="trustgate",instance="restarting"}', values: 1x20}
      - {series: 'process_start_time_seconds{job="trustgate",instance="restarting"}', values: 0x5 360+60x14}
      - {series: 'process_start_time_seconds{job="trustgate",instance="well"}', values: 0x5 360x14}
      - {series: 'up{job="other",instance="well"}', values: 0x20}
      - {series: 'trustgate_connections{instance="well"}', values: 0x20}
      - {series: 'trustgate_backend_healthy{instance="well",backend="a"}', values: 0x20}
      - {series: 'trustgate_backend_healthy{instance="well",backend="b"}', values: 1x20}
      - {series: 'trustgate_backend_healthy{job="trustgate",instance="restarting",backend="a"}', values: 1x20}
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
          - {labels: '{alertname="TrustgateDown",instance="restarting"}', value: 1}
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
            exp_annotations: {summary: "sick is short of memory. The 503 lines in `sudo journalctl -u trustgate -o cat --since -1h` name the client."}
  # The security alerts. Each event is at 55 minutes. "flaky" misses scrapes while its alert fires and
  # again later, and "restarted" forgets its event. "old" is first scraped long after its event, as
  # by a new Prometheus, and "new" just after it.
  - interval: 1m
    input_series:
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="well",kind="secret_shown"}', values: 0x90}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="sick",kind="admin_granted"}', values: 0x55 3300x35}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="sick",kind="group_joined"}', values: 0x55 3300x35}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="sick",kind="catalog_changed"}', values: 0x55 3300x35}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="sick",kind="federation_changed"}', values: 0x55 3300x35}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="sick",kind="secret_shown"}', values: 0x55 3300x35}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="sick",kind="account_changed"}', values: 0x55 3300x35}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="sick",kind="unclassified"}', values: 0x55 3300x35}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="flaky",kind="secret_shown"}', values: 0x55 3300x2 stale _ 3300x15 stale _ 3300x12}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="restarted",kind="secret_shown"}', values: 0x55 3300 0x34}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="old",kind="secret_shown"}', values: _x58 600x32}
      - {series: 'trustgate_last_sensitive_event_timestamp_seconds{instance="new",kind="secret_shown"}', values: _x58 3300x32}
      - {series: 'trustgate_last_suppressed_attempt_timestamp_seconds{instance="well"}', values: 0x90}
      - {series: 'trustgate_last_suppressed_attempt_timestamp_seconds{instance="sick"}', values: 0x55 3300x35}
      - {series: 'trustgate_logins_total{instance="well",result="failed"}', values: 0+20x90}
      - {series: 'trustgate_logins_total{instance="well",result="ok"}', values: 0+600x90}
      - {series: 'trustgate_logins_total{instance="sick",result="failed"}', values: 0x55 200x35}
      - {series: 'trustgate_logins_total{instance="sick",result="ok"}', values: 0+5x90}
      - {series: 'trustgate_audit_events_total{instance="well",rule="logins",outcome="login",reason="recorded"}', values: 0+600x90}
      - {series: 'trustgate_audit_events_total{instance="surging",rule="logins",outcome="login",reason="recorded"}', values: 0+30x45 2000+2000x15 32000x30}
      - {series: 'trustgate_policy_info{job="j",cloud="same",instance="a",hash="1"}', values: 1x50 stale}
      - {series: 'trustgate_policy_info{job="j",cloud="same",instance="a",hash="2"}', values: _x51 1x39}
      - {series: 'trustgate_policy_info{job="j",cloud="same",instance="b",hash="1"}', values: 1x52 stale}
      - {series: 'trustgate_policy_info{job="j",cloud="same",instance="b",hash="2"}', values: _x53 1x37}
      - {series: 'trustgate_policy_info{job="j",cloud="other",instance="a",hash="3"}', values: 1x90}
      - {series: 'trustgate_policy_info{job="j",cloud="split",instance="a",hash="1"}', values: 1x50 stale}
      - {series: 'trustgate_policy_info{job="j",cloud="split",instance="a",hash="2"}', values: _x51 1x14 stale}
      - {series: 'trustgate_policy_info{job="j",cloud="split",instance="b",hash="1"}', values: 1x90}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 40m, exp_samples: []}
      - expr: count by (alertname, instance, cloud) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="TrustgateAdminGranted",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateGroupJoined",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateCatalogChanged",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateFederationChanged",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateSecretShown",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateAccountChanged",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateUnclassifiedWrite",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateAttemptsSuppressed",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateLoginsFailing",instance="sick"}', value: 1}
          - {labels: '{alertname="TrustgateSecretShown",instance="flaky"}', value: 1}
          - {labels: '{alertname="TrustgateSecretShown",instance="restarted"}', value: 1}
          - {labels: '{alertname="TrustgateSecretShown",instance="new"}', value: 1}
          - {labels: '{alertname="TrustgateAuditEventSurge",instance="surging"}', value: 1}
          - {labels: '{alertname="TrustgatePoliciesDiffer",cloud="split"}', value: 1}
      - {expr: 'max_over_time(ALERTS[20m])', eval_time: 90m, exp_samples: []}
  # Service discovery. The pods of "rolled" are replaced one by one.
  - interval: 1m
    input_series:
      - {series: 'up{job="trustgate",cloud="rolled",instance="a"}', values: 1x32 stale}
      - {series: 'up{job="trustgate",cloud="rolled",instance="b"}', values: _x30 1x30}
      - {series: 'up{job="trustgate",cloud="shrunk",instance="a"}', values: 1x60}
      - {series: 'up{job="trustgate",cloud="shrunk",instance="b"}', values: 1x40 stale}
      - {series: 'up{job="trustgate",cloud="gone",instance="a"}', values: 1x40 stale}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="rolled"}', values: 1x60}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="shrunk"}', values: 1x60}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="gone"}', values: 1x40 stale}
    promql_expr_test:
      - {expr: 'max_over_time(ALERTS[40m])', eval_time: 40m, exp_samples: []}
      - expr: count by (alertname, instance, cloud) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - {labels: '{alertname="TrustgateDown",cloud="shrunk"}', value: 1}
          - {labels: '{alertname="TrustgateAllDown",cloud="gone"}', value: 1}
  # Outages that begin just after one minute. "half" keeps one replica, and "blip" misses one scrape.
  - interval: 15s
    input_series:
      - {series: 'up{job="trustgate",cloud="down",instance="a"}', values: 1x4 0x20}
      - {series: 'up{job="trustgate",cloud="down",instance="b"}', values: 1x4 0x20}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="down",instance="a"}', values: 1x4 stale}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="down",instance="b"}', values: 1x4 stale}
      - {series: 'up{job="trustgate",cloud="no-keystone",instance="a"}', values: 1x24}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="no-keystone",instance="a"}', values: 1x4 0x20}
      - {series: 'up{job="trustgate",cloud="half",instance="a"}', values: 1x24}
      - {series: 'up{job="trustgate",cloud="half",instance="b"}', values: 1x4 0x20}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="half",instance="a"}', values: 1x24}
      - {series: 'up{job="trustgate",cloud="blip",instance="a"}', values: 1x4 0 1x19}
      - {series: 'trustgate_backend_healthy{job="trustgate",cloud="blip",instance="a"}', values: 1x4 stale 1x19}
    promql_expr_test:
      - expr: count by (cloud) (max_over_time(ALERTS{alertname="TrustgateAllDown",alertstate="firing"}[2m]))
        eval_time: 2m
        exp_samples:
          - {labels: '{cloud="down"}', value: 1}
          - {labels: '{cloud="no-keystone"}', value: 1}
