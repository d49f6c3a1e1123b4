# Alert rules for strathon-auth. docs/monitoring.md says what to do when each one fires.
# They expect the scrape job to be named strathon-auth. If yours has another name, change the two rules that read `up`.
groups:
  - name: strathon-auth
    rules:
      # Each replica checks Postgres once a second, so this fires with no traffic. The average also catches a replica
      # that is ready only now and then.
      - alert: StrathonAuthNotReady
        expr: avg_over_time(strathon_auth_ready[2m]) < 0.75
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready, usually because it cannot reach Postgres."

      - alert: StrathonAuthReplicaDown
        expr: up{job="strathon-auth"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}."

      # Service discovery removes a replica that has gone, and its `up` with it.
      - alert: StrathonAuthNoReplicas
        expr: absent(up{job="strathon-auth"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Prometheus finds no replica in the job strathon-auth.

      - alert: StrathonAuthVerificationsUnavailable
        expr: >
          sum without (outcome) (rate(strathon_auth_verifications_total{outcome="unavailable"}[5m]))
          / sum without (outcome) (rate(strathon_auth_verifications_total[5m])) > 0.01
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} answers more than 1% of verifications with 503."

      # This series does not exist until the first such call, and `increase` misses a series' first value. The part
      # after `or` catches a series that is new.
      - alert: StrathonAuthManagementUnavailable
        expr: >
          sum without (rpc, outcome) (
            increase(strathon_auth_management_calls_total{outcome="unavailable"}[10m]) > 0
            or (
              strathon_auth_management_calls_total{outcome="unavailable"}
              unless last_over_time(strathon_auth_management_calls_total[1h] offset 10m)
            )
          )
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has answered a management call with 503."

      # An eighth of the memory is set aside for keys that do not fit, so the cache starts to turn keys away at 87.5%.
      - alert: StrathonAuthCacheFull
        expr: >
          strathon_auth_cache_bytes / strathon_auth_cache_max_bytes > 0.85
          or sum without (reason) (rate(strathon_auth_cache_drops_total{reason=~"full|displaced"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The key cache of {{ $labels.instance }} is full."

      - alert: StrathonAuthUsageLost
        expr: increase(strathon_auth_usage_lost_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has left requests out of the usage counts."

      # Writes can fail while reads work, and the replica then stays ready. Its usage waits in memory meanwhile.
      - alert: StrathonAuthQueriesFailing
        expr: rate(strathon_auth_database_errors_total[5m]) > 0 and strathon_auth_ready == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is ready, but some of its queries keep failing."

      # Every replica reports the same number for the next two, so each makes one alert for the job. A replica that
      # cannot query Postgres keeps reporting its last number, so only recent measurements count.
      - alert: StrathonAuthSealingBehind
        expr: max by (job) (strathon_auth_audit_unsealed_age_seconds and strathon_auth_audit_metrics_age_seconds < 60) > 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: An audit event has waited more than a minute to be sealed.

      - alert: StrathonAuthStreamsFailing
        expr: max by (job) (strathon_auth_streams_failing and strathon_auth_audit_metrics_age_seconds < 60) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A webhook stream cannot deliver its events.

      # The two rules above cannot fire without measurements. If the replica is not ready, that alert covers it.
      - alert: StrathonAuthAuditMetricsStale
        expr: strathon_auth_audit_metrics_age_seconds >= 60 and strathon_auth_ready == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is ready, but cannot measure sealing and streams."
