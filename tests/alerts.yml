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
