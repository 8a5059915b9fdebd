# Prometheus' rules for the gateway. Name this file in rule_files, and scrape each gateway's -metrics-addr.
groups:
  - name: execauth
    rules:
      - alert: ExecauthAPIServerRests
        expr: execauth_upstream_up == 0
        for: 30s
        annotations:
          summary: "An API server at {{ $labels.upstream }} is down, frozen or failing. The gateway's log has its address."
      - alert: ExecauthAnswersWithErrors
        expr: sum by (instance) (rate(execauth_responses_total{code=~"499|5.."}[5m])) / sum by (instance) (rate(execauth_responses_total[5m])) > 0.05
        for: 5m
        annotations:
          summary: Over 5 % of calls fail or outlast their worker, so tasks are at risk.
      - alert: ExecauthPolicyRefused # The second half finds the first refusal on a route, which has no earlier count.
        expr: |
          increase(execauth_decisions_total{outcome="refused",reason=~"not_granted|forbidden|reserved"}[10m]) > 0
          or (execauth_decisions_total{outcome="refused",reason=~"not_granted|forbidden|reserved"} > 0 unless execauth_decisions_total offset 10m)
        annotations:
          summary: "The policy refused a call to {{ $labels.route }}. The gateway's log names the task and the cause."
      - alert: ExecauthLogIsStuck
        expr: min_over_time(execauth_log_queue_bytes[5m]) > 0 or increase(execauth_log_lines_lost_total[5m]) > 0
        for: 1m
        annotations:
          summary: The gateway's log is not being read, or has lost lines.
      - alert: ExecauthReloadFailed
        expr: execauth_last_reload_successful == 0
        for: 1m
        annotations:
          summary: "A file of {{ $labels.what }} is broken, and the gateway would not start again."
      - alert: ExecauthKeysAreStale # Leave this rule out unless the keys come from a JWKS.
        expr: execauth_keys_age_seconds > 300
        annotations:
          summary: The JWKS cannot be read, so a new key would be refused.
      - alert: ExecauthCertificateExpires
        expr: execauth_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        annotations:
          summary: "The certificate of {{ $labels.what }} expires within a week."
