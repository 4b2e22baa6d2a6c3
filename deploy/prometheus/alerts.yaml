# Add this file to rule_files, and scrape http-addr in a job named keyferry.
groups:
  - name: keyferry
    rules:
      - alert: KeyferryDown
        expr: up{job="keyferry"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          description: See the proxy's log, and that http-addr is set.

      - alert: KeyferryBucketDown
        expr: keyferry_bucket_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no master for {{ $labels.bucket }}."
          description: Run keyferry check from that machine.

      - alert: KeyferryServerErrors
        expr: rate(keyferry_errors_total{kind=~"unavailable|outcome_unknown|locator|out_of_memory|internal"}[2m]) > 0.1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Clients of {{ $labels.instance }} keep getting {{ $labels.kind }} errors."
          description: Run keyferry check. docs/guarantees.md explains each error.

      - alert: KeyferryFailoverFlapping
        expr: increase(keyferry_failovers_total[15m]) > 2.5
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.bucket }} keeps changing its master."
          description: Look for slow commands, or raise Sentinel's down-after-milliseconds.

      - alert: KeyferrySlowCommands
        expr: histogram_quantile(0.99, sum without (kind) (rate(keyferry_command_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "More than 1% of commands on {{ $labels.instance }} take over 100 ms."
          description: Compare the event-loop lag and the locator's latency with Redis's SLOWLOG.

      - alert: KeyferryStalling
        expr: keyferry_event_loop_lag_seconds > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps stalling for over half a second."
          description: Give it more processor time or more workers.

      - alert: KeyferryClientsNearLimit
        expr: keyferry_clients / keyferry_max_clients > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is near max-clients."
          description: Look for clients that leak connections, or raise max-clients.

      - alert: KeyferryRestarting
        expr: changes(keyferry_start_time_seconds[15m]) > 2 or increase(keyferry_worker_restarts_total[15m]) > 2.5
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} or its workers keep restarting."
          description: See its log, and whether it runs out of memory.

      - alert: KeyferryFallbackBacklog
        expr: keyferry_fallback_backlog_entries > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} holds writes that Redis does not have yet."
          description: Bring the bucket back, and keep this proxy and its fallback-dir until they are replayed.
