# Prometheus alert rules. Load them with `rule_files`, or put `groups` under a PrometheusRule's `spec`.
# Every service reports the store's figures, hence `max`. One `job` is taken to be one deployment,
# and to have a name that begins with lensq.
groups:
  - name: lensq
    rules:
      - alert: LensqServiceDown
        expr: up{job=~"lensq.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its log has the cause."
      - alert: LensqDatabaseAway
        expr: lensq_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its database."
      - alert: LensqCallsFailing
        expr: >
          sum by (job) (rate(lensq_requests_total{code=~"UNAVAILABLE|INTERNAL|DATA_LOSS|RESOURCE_EXHAUSTED|CANCELLED"}[5m]))
          / sum by (job) (rate(lensq_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of calls fail or time out. The samplers are overloaded, or their database is slow.
      - alert: LensqPartitionsUnread
        expr: max by (job) (lensq_kafka_silent_partitions) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Some partitions have no agent. One is down, or cannot reach Kafka.
      - alert: LensqFallingBehind
        expr: max by (job) (lensq_kafka_lag) > 10000 and max by (job) (deriv(lensq_kafka_lag[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The lag keeps rising, so the agents cannot keep up.
      - alert: LensqDeadLetters
        expr: max by (job) (increase(lensq_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A producer sends bad events. See `lensq dead-letters list`.
      - alert: LensqDescriptionStale
        expr: max by (job) (lensq_description_age_seconds) > 3600 and max by (job) (lensq_events_since_refit) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The refitter is down, fails or refuses its fits, or a rollback has pinned the description.
      - alert: LensqDescriptionNotServed
        expr: lensq_serving_description != ignoring (worker) group_left lensq_description_version
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot load the active description, and serves another."
      - alert: LensqWorseThanTrending
        expr: >
          max by (job) (avg_over_time(lensq_live_ndcg[6h]))
          < 0.8 * max by (job) (avg_over_time(lensq_trending_ndcg[6h]))
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: One trending list guesses new ratings far better than the personal answers do.
